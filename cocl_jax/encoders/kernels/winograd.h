// A 3x3 convolution at stride 1, as F(4x4, 3x3) at the points 0, a, -a, b, -b and infinity.
// See Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", CVPR 2016. A 6x6 patch
// gives a 4x4 tile of output for a quarter of the direct convolution's multiplications.

#pragma once

#include "vectors.h"

namespace winograd {

// Points close to 1 in size keep the rounding error small.
constexpr float a = 2.f / 3, b = 1 / a, a2 = a * a, b2 = b * b;
constexpr float at_a = 1 / (2 * a2 * (a2 - b2)), at_b = 1 / (2 * b2 * (b2 - a2));

// The transforms along one axis. `from` and `to` are the steps between their values.

INLINED inline void patch_to_points(const Vector* d, Vector* p, long to) {
  Vector even_a = d[4] - b2 * d[2], odd_a = d[3] - b2 * d[1];
  Vector even_b = d[4] - a2 * d[2], odd_b = d[3] - a2 * d[1];
  p[0] = d[0] + d[4] - (a2 + b2) * d[2];
  p[to] = even_a + a * odd_a, p[2 * to] = even_a - a * odd_a;
  p[3 * to] = even_b + b * odd_b, p[4 * to] = even_b - b * odd_b;
  p[5 * to] = d[1] + d[5] - (a2 + b2) * d[3];
}

INLINED inline void points_to_tile(const Vector* p, long from, Vector* y, long to) {
  Vector even_a = p[from] + p[2 * from], odd_a = p[from] - p[2 * from];
  Vector even_b = p[3 * from] + p[4 * from], odd_b = p[3 * from] - p[4 * from];
  y[0] = p[0] + even_a + even_b;
  y[to] = a * odd_a + b * odd_b;
  y[2 * to] = a2 * even_a + b2 * even_b;
  y[3 * to] = p[5 * from] + a * a2 * odd_a + b * b2 * odd_b;
}

INLINED inline void tile_to_points(const Vector* y, Vector* p, long to) {
  Vector even_a = y[0] + a2 * y[2], odd_a = y[1] + a2 * y[3];
  Vector even_b = y[0] + b2 * y[2], odd_b = y[1] + b2 * y[3];
  p[0] = y[0], p[5 * to] = y[3];
  p[to] = even_a + a * odd_a, p[2 * to] = even_a - a * odd_a;
  p[3 * to] = even_b + b * odd_b, p[4 * to] = even_b - b * odd_b;
}

INLINED inline void taps_to_points(const Vector* g, Vector* p, long to) {
  Vector even_a = at_a * (g[0] + a2 * g[2]), even_b = at_b * (g[0] + b2 * g[2]);
  p[0] = g[0], p[5 * to] = g[2];
  p[to] = even_a + at_a * a * g[1], p[2 * to] = even_a - at_a * a * g[1];
  p[3 * to] = even_b + at_b * b * g[1], p[4 * to] = even_b - at_b * b * g[1];
}

INLINED inline void points_to_taps(const Vector* p, long from, Vector* g, long to) {
  Vector even_a = at_a * (p[from] + p[2 * from]), even_b = at_b * (p[3 * from] + p[4 * from]);
  g[0] = p[0] + even_a + even_b;
  g[to] = at_a * a * (p[from] - p[2 * from]) + at_b * b * (p[3 * from] - p[4 * from]);
  g[2 * to] = p[5 * from] + a2 * even_a + b2 * even_b;
}

// Transforms two squares of value(square, row, column) along both axes.
template <int kSide, auto kTransform, typename Value, typename Emit>
INLINED inline void to_points(Value value, Emit emit) {
  Vector half[2][6 * kSide];
  UNROLLED for (int n = 0; n < 2; ++n)
    UNROLLED for (int i = 0; i < kSide; ++i) {
      Vector line[kSide];
      UNROLLED for (int j = 0; j < kSide; ++j) line[j] = value(n, i, j);
      kTransform(line, half[n] + i, kSide);
    }
  _Pragma("GCC unroll 1") for (int j = 0; j < 6; ++j) {
    Vector points[2][6];
    UNROLLED for (int n = 0; n < 2; ++n) kTransform(half[n] + kSide * j, points[n], 1);
    UNROLLED for (int i = 0; i < 6; ++i) emit(6 * j + i, points[0][i], points[1][i]);
  }
}

// See chunks.h. A row is a tile.
template <typename T>
struct Method {
  static constexpr int kPoints = 36, kGradientChunk = 32, kBlockRows = 128, kBlockColumns = 128;
  static constexpr bool reads_all = true, writes_all = true;

  Method(Images<T> x, Images<T> y, bool flips)
      : x(x), y(y), flips(flips), down(ceil_div(y.height, 4)), across(ceil_div(y.width, 4)),
        depth(x.channels / kLanes), rows(long(y.count) * down * across) {}

  // A narrow layer's chunk stays in cache; a wide layer's must repay the reading of its kernel.
  int chunk() const { return x.channels <= 32 ? 16 : x.channels <= 256 ? 32 : 64; }
  Range channels_of(Range vectors) const { return vectors; }

  // A square of pixels, with a bit for each of its rows and columns that lies inside the image.
  struct Window {
    bool has(int i, int j) const { return (rows >> i & 1) && (columns >> j & 1); }
    long corner;
    unsigned rows, columns;
  };

  Window window(const Images<T>& images, long tile, int margin) const {
    if (tile >= rows) return {};
    const int top = tile / across % down * 4 - margin, left = tile % across * 4 - margin;
    auto inside = [](int first, int end) {
      return (1u << std::min(6, end - first)) - 1 - (first < 0);
    };
    return {images.offset(tile / across / down, top, left), inside(top, images.height),
            inside(left, images.width)};
  }

  template <int kSide, auto kTransform, typename Emit>
  INLINED void read_windows(const Images<T>& images, long tile, Range vectors, Emit emit) const {
    const Window both[] = {window(images, tile, kSide / 6), window(images, tile + 1, kSide / 6)};
    const long pixel = images.channels, line = images.width * pixel;
    for (int k = 0; k < vectors.end - vectors.first; ++k) {
      const T* const data = images.data + (vectors.first + k) * kLanes;
      to_points<kSide, kTransform>(
          [=](int n, int i, int j) INLINED {
            return both[n].has(i, j) ? load(data + (both[n].corner + i * line + j * pixel))
                                     : Vector{};
          },
          [=](int point, Vector one, Vector other) INLINED { emit(point, k, one, other); });
    }
  }

  template <typename Emit>
  void read(long tile, Range vectors, Emit emit) const {
    read_windows<6, patch_to_points>(x, tile, vectors, emit);
  }

  template <typename Emit>
  void read_outputs(long tile, Range columns, Emit emit) const {
    read_windows<4, tile_to_points>(y, tile, columns, emit);
  }

  template <typename Finish>
  void write(long tile, Range columns, const Vector* sums, long step, Finish finish) const {
    const Window where = window(y, tile, 0);
    const long pixel = y.channels, line = y.width * pixel;
    for (int column = columns.first; column < columns.end; ++column, ++sums) {
      Vector half[24], row[4];
      UNROLLED for (int j = 0; j < 6; ++j) points_to_tile(sums + 6 * j * step, step, half + j, 6);
      for (int i = 0; i < 4; ++i) {
        points_to_tile(half + 6 * i, 1, row, 1);
        UNROLLED for (int j = 0; j < 4; ++j)
          if (where.has(i, j)) finish(where.corner + i * line + j * pixel, column * kLanes, row[j]);
      }
    }
  }

  long in_kernel(int tap, long row, int column) const {
    return ((flips ? 8 - tap : tap) * x.channels + row) * y.channels + column * kLanes;
  }

  template <typename Emit>
  void read_kernel(const float* kernel, long row, int column, Emit emit) const {
    to_points<3, taps_to_points>(
        [&](int n, int i, int j)
            INLINED { return load(kernel + in_kernel(3 * i + j, row + n, column)); },
        emit);
  }

  void write_kernel(float* kernel, long row, int column, const Vector* sums, long step) const {
    Vector half[18], taps[9];
    UNROLLED for (int j = 0; j < 6; ++j) points_to_taps(sums + 6 * j * step, step, half + j, 6);
    UNROLLED for (int i = 0; i < 3; ++i) points_to_taps(half + 6 * i, 1, taps + 3 * i, 1);
    UNROLLED for (int tap = 0; tap < 9; ++tap)
      store(kernel + in_kernel(tap, row, column), taps[tap]);
  }

  Images<T> x, y;
  bool flips;  // the kernel, for the input's gradient
  int down, across, depth;
  long rows;
};

}  // namespace winograd
