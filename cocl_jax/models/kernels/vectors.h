// What the kernels share. Pictures are float32 NHWC, and their channels fill whole vectors.

#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "xla/ffi/api/ffi.h"

using xla::ffi::Error;
using In = xla::ffi::Buffer<xla::ffi::F32>;
using Out = xla::ffi::Result<In>;

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif
typedef float Vector __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));
#define UNROLLED _Pragma("GCC unroll 16")

inline Vector* vectors(const In& x) { return reinterpret_cast<Vector*>(x.typed_data()); }

// Starts as zeros, at the start of a cache line.
class Scratch {
 public:
  explicit Scratch(long count) : lines_(count * sizeof(Vector) / sizeof(Line) + 1) {}
  Vector* data() { return reinterpret_cast<Vector*>(lines_.data()); }
  void clear() { std::fill(lines_.begin(), lines_.end(), Line{}); }

 private:
  struct alignas(64) Line { float values[16]; };
  std::vector<Line> lines_;
};

struct Pictures {
  explicit Pictures(const In& x)
      : data(vectors(x)), count(x.dimensions()[0]), height(x.dimensions()[1]),
        width(x.dimensions()[2]), channels(x.dimensions()[3]), depth(channels / kLanes) {}
  long pixels() const { return long(count) * height * width; }
  Vector* at(long picture, int row, int column) const {
    return data + ((picture * height + row) * width + column) * depth;
  }
  Vector* data;
  int count, height, width, channels;
  int depth;  // vectors in a pixel
};

// A matrix that is one vector wide, with its rows `step` vectors apart.
struct Rows { Vector* first; long step; };

// c = a b, where a is `count` packed squares side by side, `step` vectors apart.
inline void product(const Vector* a, long step, int count, Rows b, Rows c) {
  Vector sums[kLanes] = {};
  for (int square = 0; square < count; ++square, a += step) {
    const float* values = reinterpret_cast<const float*>(a);
    for (int k = 0; k < kLanes; ++k, b.first += b.step) {
      Vector row = *b.first;
      UNROLLED for (int i = 0; i < kLanes; ++i) sums[i] += values[i * kLanes + k] * row;
    }
  }
  UNROLLED for (int i = 0; i < kLanes; ++i) c.first[i * c.step] = sums[i];
}

// c += transpose(a) b, where a and b have `count` rows, and those of a are packed.
inline void add_outer_products(const Vector* a, Rows b, int count, Rows c) {
  Vector sums[kLanes] = {};
  const float* values = reinterpret_cast<const float*>(a);
  for (int k = 0; k < count; ++k, values += kLanes, b.first += b.step) {
    Vector row = *b.first;
    UNROLLED for (int i = 0; i < kLanes; ++i) sums[i] += values[i] * row;
  }
  UNROLLED for (int i = 0; i < kLanes; ++i) c.first[i * c.step] += sums[i];
}

// Fetches `count` vectors into the cache over `calls` calls, while products keep the core busy.
class Prefetch {
 public:
  Prefetch(const Vector* start, long count, long calls)
      : next_(reinterpret_cast<const char*>(start)),
        lines_((count * sizeof(Vector) / 64 + calls - 1) / calls) {}
  void operator()() {
    for (int i = 0; i < lines_; ++i, next_ += 64) __builtin_prefetch(next_, 0, 2);
  }

 private:
  const char* next_;
  int lines_;
};
