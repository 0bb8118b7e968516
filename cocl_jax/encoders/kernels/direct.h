// Any other convolution, as one product of each output pixel's taps and the kernel.

#pragma once

#include <vector>

#include "vectors.h"

namespace direct {

constexpr int kColours = 3, kLargestSide = 7;

struct Tap { int down, across, index; };  // how far from the row's place, and where in the kernel

// Row (i, j) of an image reads around (i, j) * in_stride, and writes (i, j) * out_stride + corner.
struct Layout {
  int in_stride, out_stride, top, left;
  std::vector<Tap> taps;
};

inline Layout forwards(int side, int stride) {
  Layout layout{stride, 1, 0, 0};
  for (int tap = 0; tap < side * side; ++tap)
    layout.taps.push_back({tap / side - side / 2, tap % side - side / 2, tap});
  return layout;
}

// The input's gradient at every stride-th pixel from a corner, which only some taps ever reach.
inline Layout backwards(int side, int stride, int top, int left) {
  Layout layout{1, stride, top, left};
  for (Tap tap : forwards(side, stride).taps)
    if (int i = top - tap.down, j = left - tap.across; i % stride == 0 && j % stride == 0)
      layout.taps.push_back({i / stride, j / stride, tap.index});
  return layout;
}

// See chunks.h. A row is a pixel of `y`.
template <typename T>
struct Method : Layout {
  static constexpr int kPoints = 1, kGradientChunk = 64, kBlockRows = 576, kBlockColumns = 256;

  Method(Images<T> x, Images<T> y, const Layout& layout)
      : Layout(layout), x(x), y(y), down(ceil_div(y.height - top, out_stride)),
        across(ceil_div(y.width - left, out_stride)), length(taps.size() * x.channels),
        depth(ceil_div(length, kLanes)), rows(long(y.count) * down * across),
        reads_all(length >= in_stride * in_stride * x.channels), writes_all(out_stride == 1) {}

  int chunk() const { return 64; }
  Range channels_of(Range) const { return {0, depth}; }  // a few taps hold them all

  struct Place { long image; int row, column; };
  Place place(long row) const {
    return {row / across / down, int(row / across % down), int(row % across)};
  }
  long output(Place at) const {
    return y.offset(at.image, at.row * out_stride + top, at.column * out_stride + left);
  }
  const T* input(Place at, Tap tap) const {
    const unsigned i = at.row * in_stride + tap.down, j = at.column * in_stride + tap.across;
    const bool inside = at.image < x.count && i < unsigned(x.height) && j < unsigned(x.width);
    return inside ? x.data + x.offset(at.image, i, j) : nullptr;
  }
  static Vector or_zeros(const T* pixel, long k) {
    return pixel ? load(pixel + k * kLanes) : Vector{};
  }

  template <typename Emit>
  void read(long row, Range vectors, Emit emit) const {
    if (x.channels == kColours) return read_colours(row, vectors, emit);
    const Place one = place(row), other = place(row + 1);
    const int each = x.channels / kLanes, first = vectors.first, end = vectors.end;
    for (int tap = first / each, k = first; k < end; ++tap) {
      const T *upper = input(one, taps[tap]), *lower = input(other, taps[tap]);
      for (const int start = tap * each, stop = std::min(end, start + each); k < stop; ++k)
        emit(0, k - first, or_zeros(upper, k - start), or_zeros(lower, k - start));
    }
  }

  // Their taps are packed tightly.
  template <typename Emit>
  void read_colours(long row, Range vectors, Emit emit) const {
    T both[2][kLargestSide * kLargestSide * kColours + kLanes];
    for (int n = 0; n < 2; ++n) {
      const Place at = place(row + n);
      T* to = both[n];
      for (Tap tap : taps) {
        static constexpr T kZeros[kColours] = {};
        const T* from = input(at, tap);
        std::memcpy(to, from ? from : kZeros, sizeof kZeros), to += kColours;
      }
      store(to, Vector{});
    }
    for (long k = vectors.first; k < vectors.end; ++k)
      emit(0, k - vectors.first, load(both[0] + k * kLanes), load(both[1] + k * kLanes));
  }

  template <typename Emit>
  void read_outputs(long row, Range columns, Emit emit) const {
    const T *upper = y.data + row * y.channels,
            *lower = row + 1 < rows ? upper + y.channels : nullptr;
    for (long k = columns.first; k < columns.end; ++k)
      emit(0, k - columns.first, or_zeros(upper, k), or_zeros(lower, k));
  }

  template <typename Finish>
  INLINED void write(long row, Range columns, const Vector* sums, long, Finish finish) const {
    const long pixel = writes_all ? row * y.channels : output(place(row));
    for (int k = columns.first; k < columns.end; ++k) finish(pixel, k * kLanes, *sums++);
  }

  long in_kernel(int row, int column) const {
    const long start = long(taps[row / x.channels].index) * x.channels;
    return (start + row % x.channels) * y.channels + column * kLanes;
  }

  template <typename Emit>
  void read_kernel(const float* kernel, long row, int column, Emit emit) const {
    auto at = [&](long row) {
      return row < length ? load(kernel + in_kernel(row, column)) : Vector{};
    };
    emit(0, at(row), at(row + 1));
  }

  void write_kernel(float* kernel, long row, int column, const Vector* sums, long) const {
    if (row < length) store(kernel + in_kernel(row, column), *sums);
  }

  Images<T> x, y;
  int down, across, length, depth;
  long rows;
  bool reads_all, writes_all;
};

}  // namespace direct
