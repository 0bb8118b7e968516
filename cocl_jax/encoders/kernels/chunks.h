// A convolution and its kernel's gradient, over chunks of rows that stay in a core's cache.
//
// A Method, from direct.h or winograd.h, sees a convolution as kPoints matrix products. Each has
// `rows` rows, which are pixels or tiles, and is `depth` vectors deep. The method's readers give
// two rows at a time to a callback, and zeros for a row past the last.
//
// No sum is split by the number of threads, so that the results do not depend on it.

#pragma once

#include "products.h"
#include "threads.h"

// Between points, a cache line. Without it they would all fall into one set of the cache.
template <typename T>
constexpr long kGap = 64 / sizeof(T);

// What is done to a convolution's output on its way to memory.
template <typename T>
struct Finish {
  INLINED void operator()(long pixel, int channel, Vector x) const {
    if (shift) x += load(shift + channel);
    if (addend) x += load(addend + pixel + channel);
    store(to + pixel + channel, rectifies ? relu(x) : x);
  }

  T* to;
  const float* shift;
  const T* addend;
  bool rectifies;
};

// One or two columns of the kernel as `product` reads them: [point][pair of rows][column].
template <typename Method, typename T>
void pack_panel(const Method& method, const float* kernel, int first, int wide, T* panel) {
  const long size = long(method.depth) * kSquare;
  for (long row = 0; row < method.depth * kLanes; row += 2)
    for (int column = 0; column < wide; ++column) {
      T* const to = panel + (row * wide + 2 * column) * kLanes;
      method.read_kernel(kernel, row, first + column, [=](int point, Vector x, Vector y) INLINED {
        store_interleaved(to + point * (size * wide + kGap<T>), x, y);
      });
    }
}

template <typename Method, typename T>
void convolve(ThreadPool& pool, const Method& method, const float* kernel, Finish<T> finish) {
  constexpr int kPoints = Method::kPoints;
  const int depth = method.depth, columns = method.y.channels / kLanes, chunk = method.chunk();
  const long size = long(depth) * kSquare, total = method.rows;
  const long threads = std::max<long>(1, pool.num_threads()), panels = ceil_div(columns, 2);
  const long chunks = ceil_div(total, chunk), parts = std::min(chunks, 16 * threads);

  // A kernel that is read only once is packed as it is needed, and never leaves the cache.
  const long panel_size = kPoints * (2 * size + kGap<T>), shared = chunks > 1 ? panels : 0;
  const Scratch<T> packed(shared * panel_size);
  parallel_for(pool, shared, [&](long i) {
    pack_panel(method, kernel, 2 * i, std::min(2L, columns - 2 * i), packed.data + i * panel_size);
  });

  // A few images make too few chunks, and then the threads share out the columns as well.
  const long groups = std::min(panels, ceil_div(threads, std::max(chunks, 1L)));
  parallel_for(pool, parts * groups, [&](long task) {
    const long step = chunk * depth * kLanes + kGap<T>, sums_step = 2 * chunk + 1;
    const Scratch<T> inputs(kPoints * step), own(shared ? 0 : panel_size);
    const Scratch<float> memory(kPoints * sums_step * kLanes);
    Vector* const sums = reinterpret_cast<Vector*>(memory.data);
    const Range mine = share(chunks, task / groups, parts);
    const Range my_panels = share(panels, task % groups, groups);
    for (long first = mine.first * chunk; first < mine.end * chunk; first += chunk) {
      const int count = std::min<long>(chunk, total - first);
      const int rows = ceil_div(count, kLanes) * kLanes;
      for (int row = 0; row < rows; row += 2) {
        T* const to = inputs.data + row / kLanes * size + row % kLanes * kLanes;
        method.read(first + row, {0, depth}, [=](int point, int k, Vector x, Vector y) INLINED {
          store(to + point * step + k * kSquare, x, y);
        });
      }
      Prefetch prefetch(kPoints * columns * rows / kLanes);
      const Range next{first + chunk, first + 2 * chunk}, all{0, columns};
      if (method.reads_all) prefetch.add(method.x.data, method.x, {0, depth}, next, total);
      if (method.writes_all) prefetch.add(finish.to, method.y, all, next, total);
      if (method.writes_all) prefetch.add(finish.addend, method.y, all, next, total);
      for (int column = 2 * my_panels.first; column < 2 * my_panels.end; column += 2) {
        const int wide = std::min(2, columns - column);
        T* const panel = shared ? packed.data + column / 2 * panel_size : own.data;
        if (!shared) pack_panel(method, kernel, column, wide, panel);
        for (int point = 0; point < kPoints; ++point)
          (wide == 2 ? product<2, T> : product<1, T>)(
              inputs.data + point * step, rows, depth,
              panel + point * (wide * size + kGap<T>), sums + point * sums_step,
              prefetch);
        for (int row = 0; row < count; ++row)
          method.write(first + row, {column, column + wide}, sums + 2 * row, sums_step, finish);
      }
    }
  });
}

// Over the given rows, one block of the kernel's gradient: vectors `ins` by columns `outs`.
template <template <typename> typename Method, typename T>
void gradient_block(const Method<T>& method, Range rows, Range ins, Range outs, float* result) {
  constexpr int kPoints = Method<T>::kPoints, chunk = Method<T>::kGradientChunk;
  const int deep = ins.end - ins.first, wide = outs.end - outs.first;
  // Each step is an odd number of cache lines, for kGap's reason.
  const long line = kGap<T>, across = chunk * kLanes + line;
  const long x_step = deep * across + (1 - deep % 2) * line, sums_step = deep * kLanes * wide + 1;
  const long y_step = wide * across + (1 - wide % 2) * line;
  const Scratch<T> xs(kPoints * x_step), ys(kPoints * y_step);
  const Scratch<float> memory(kPoints * sums_step * kLanes);
  Vector* const sums = reinterpret_cast<Vector*>(memory.data);
  std::fill_n(memory.data, kPoints * sums_step * kLanes, 0);
  for (long first = rows.first; first < rows.end; first += chunk) {
    const int count = std::min<long>(chunk, rows.end - first);
    for (int row = 0; row < count; row += 2) {
      auto into = [=](T* to, long step) {
        return [=](int point, int k, Vector x, Vector y) INLINED {
          store_interleaved(to + point * step + k * across + row * kLanes, x, y);
        };
      };
      method.read(first + row, ins, into(xs.data, x_step));
      method.read_outputs(first + row, outs, into(ys.data, y_step));
    }
    Prefetch prefetch(kPoints * deep * wide);
    const Range next{first + chunk, first + 2 * chunk};
    if (method.reads_all)
      prefetch.add(method.x.data, method.x, method.channels_of(ins), next, method.rows);
    prefetch.add(method.y.data, method.y, outs, next, method.rows);
    for (int point = 0; point < kPoints; ++point)
      for (int k = 0; k < deep; ++k)
        for (int column = 0; column < wide; column += 2)
          (column + 1 < wide ? add_outer_products<2, T> : add_outer_products<1, T>)(
              xs.data + point * x_step + k * across, ys.data + point * y_step + column * across,
              count, across, sums + point * sums_step + k * kLanes * wide + column, wide, prefetch);
  }
  for (int row = 0; row < deep * kLanes; ++row)
    for (int column = 0; column < wide; ++column)
      method.write_kernel(result, ins.first * kLanes + row, outs.first + column,
                          sums + row * wide + column, sums_step);
}

// `method.y` is the output's gradient. A small kernel has too few blocks to share out, so the
// rows are split as well, by a rule of the shapes alone, and their parts added up in order.
template <typename Method>
void kernel_gradient(ThreadPool& pool, const Method& method, float* result, long size) {
  constexpr long kTasks = 32, kRun = 4096;
  const long columns = method.y.channels / kLanes, pairs = ceil_div(method.rows, 2);
  const long down = ceil_div(method.depth, Method::kBlockRows / kLanes);
  const long across = ceil_div(columns, Method::kBlockColumns / kLanes), blocks = down * across;
  const long parts = std::clamp(pairs / 128, 1L, ceil_div(kTasks, blocks));
  const Scratch<float> others((parts - 1) * size);
  parallel_for(pool, parts * blocks, [&](long task) {
    const long part = task / blocks, block = task % blocks;
    const Range mine = share(pairs, part, parts);
    gradient_block(
        method, {2 * mine.first, 2 * mine.end}, share(method.depth, block / across, down),
        share(columns, block % across, across), part ? others.data + (part - 1) * size : result);
  });
  parallel_for(pool, parts > 1 ? ceil_div(size, kRun) : 0, [&](long run) {
    for (long part = 0; part < parts - 1; ++part)
      for (long i = run * kRun; i < std::min(size, (run + 1) * kRun); i += kLanes)
        store(result + i, load(result + i) + load(others.data + part * size + i));
  });
}
