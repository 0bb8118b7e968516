// The matrix products that every convolution comes down to. A "column" is a vector wide.

#pragma once

#include "vectors.h"

// Brings memory into the cache a little at each call, while products keep the core busy.
class Prefetch {
 public:
  explicit Prefetch(long calls) : calls_(std::max(calls, 1L)) {}

  // The share of the pixels that belongs to `rows` out of `total`; of each, these `vectors`.
  template <typename T>
  void add(const T* data, const Images<T>& shape, Range vectors, Range rows, long total) {
    if (!data || rows.first >= total) return;
    const long first = shape.pixels() * rows.first / total, pixel = shape.channels * sizeof(T);
    const long pixels = shape.pixels() * std::min(rows.end, total) / total - first;
    const long bytes = (vectors.end - vectors.first) * kLanes * sizeof(T);
    const bool is_whole = bytes >= pixel;
    const long run = ceil_div(is_whole ? pixels * pixel : bytes, 64);
    const long lines = is_whole ? run : run * pixels;
    const auto start = reinterpret_cast<uintptr_t>(data + vectors.first * kLanes) + first * pixel;
    streams_[count_++] = {start, lines, ceil_div(lines, calls_), run, run, pixel - 64 * run};
  }

  INLINED void operator()() {
    for (int i = 0; i < count_; ++i) {
      Stream stream = streams_[i];
      for (long line = std::min(stream.each, stream.lines); line > 0; --line, stream.next += 64) {
        if (!stream.left--) stream.left = stream.run - 1, stream.next += stream.gap;
        __builtin_prefetch(reinterpret_cast<const void*>(stream.next), 0, 2);
      }
      streams_[i].lines -= stream.each;
      streams_[i].next = stream.next, streams_[i].left = stream.left;
    }
  }

 private:
  // In cache lines: all that remain, those of a call, of a run, and of this run; and a run's gap.
  struct Stream { uintptr_t next; long lines, each, run, left, gap; } streams_[3];
  int count_ = 0;
  long calls_;
};

// A piece of a result that fits in the registers. Two columns halve the loads for each product.
template <int kColumns>
struct Piece {
  static constexpr int kRows = kLanes / kColumns;

  template <int kDown, typename T>
  INLINED void add(const T* a, const T* b, long across) {
    Vector words[kColumns];
    UNROLLED for (int j = 0; j < kColumns; ++j) words[j] = load_words(b + j * across);
    UNROLLED for (int i = 0; i < kRows; ++i)
      UNROLLED for (int j = 0; j < kColumns; ++j)
        sums[i][j] = add_products(sums[i][j], a + i * kDown, words[j]);
  }

  template <bool kAdds>
  INLINED void store(Vector* to, long down) const {
    UNROLLED for (int i = 0; i < kRows; ++i, to += down)
      UNROLLED for (int j = 0; j < kColumns; ++j) to[j] = kAdds ? to[j] + sums[i][j] : sums[i][j];
  }

  Vector sums[kRows][kColumns] = {};
};

template <typename T>
constexpr int kWord = 4 / sizeof(T);  // values
constexpr int kSquare = kLanes * kLanes;

// c = a b, for a of [group of kLanes rows][`depth` vectors][row of the group][lane],
// b of [pair of rows][column][pair, interleaved], and c of [row][2 columns].
// It also fetches what follows b, which is the next product's.
template <int kColumns, typename T>
__attribute__((noinline)) void product(const T* a, int rows, int depth, const T* b, Vector* c,
                                       Prefetch& prefetch) {
  constexpr int kPair = 2 * kLanes * kColumns, kLines = sizeof(T);
  auto ahead = reinterpret_cast<uintptr_t>(b + depth * kSquare * kColumns);
  for (int row = 0; row < rows; row += Piece<kColumns>::kRows) {
    Piece<kColumns> piece;
    const T *left = a + row / kLanes * depth * kSquare + row % kLanes * kLanes, *right = b;
    prefetch();
    for (int k = 0; k < depth; ++k, left += kSquare) {
      UNROLLED for (int line = 0; line < kLines; ++line, ahead += 64)
        __builtin_prefetch(reinterpret_cast<const void*>(ahead), 0, 2);
      _Pragma("GCC unroll 1") for (int lane = 0; lane < kLanes; lane += 2, right += kPair)
        UNROLLED for (int i = 0; i < 2; i += kWord<T>)
          piece.template add<kLanes>(left + lane + i, right + i * kLanes, 2 * kLanes);
    }
    piece.template store<false>(c + 2 * row, 2);
  }
}

// c += transpose(a) b, for a of one column and b of kColumns, each [pair of rows][pair,
// interleaved], and c of kLanes rows that are `down` apart.
template <int kColumns, typename T>
__attribute__((noinline)) void add_outer_products(const T* a, const T* b, int rows, long across,
                                                  Vector* c, long down, Prefetch& prefetch) {
  for (int lane = 0; lane < kLanes; lane += Piece<kColumns>::kRows) {
    Piece<kColumns> piece;
    prefetch();
    UNROLLED for (int i = 0; i < piece.kRows; ++i)
      UNROLLED for (int j = 0; j < kColumns; ++j) __builtin_prefetch(c + (lane + i) * down + j);
    _Pragma("GCC unroll 1") for (int at = 0; at < rows * kLanes; at += kWord<T> * kLanes)
      piece.template add<kWord<T>>(a + at + lane * kWord<T>, b + at, across);
    piece.template store<true>(c + lane * down, down);
  }
}
