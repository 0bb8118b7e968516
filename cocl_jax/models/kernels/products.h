// The matrix products that both convolutions come down to. Each gives kLanes rows of its result.

#pragma once

#include "vectors.h"

// A matrix of vectors, with the steps between its rows and between its columns.
struct Matrix {
  Vector* at(long row, long column) const { return first + row * down + column * across; }
  Vector* first;
  long down, across;
};

// A piece of the result that fits in the registers. Two columns halve the loads for each product.
template <int kColumns>
struct Piece {
  static constexpr int kRows = kLanes / kColumns;

  template <int kStep>
  void add(const float* factors, const Vector* b, long across) {
    Vector row[kColumns];
    UNROLLED for (int j = 0; j < kColumns; ++j) row[j] = b[j * across];
    UNROLLED for (int i = 0; i < kRows; ++i)
      UNROLLED for (int j = 0; j < kColumns; ++j) sums[i][j] += factors[i * kStep] * row[j];
  }

  template <bool kAdds>
  void store(Matrix c, int row, int column) const {
    UNROLLED for (int i = 0; i < kRows; ++i)
      UNROLLED for (int j = 0; j < kColumns; ++j) {
        Vector& to = *c.at(row + i, column + j);
        to = kAdds ? to + sums[i][j] : sums[i][j];
      }
  }

  Vector sums[kRows][kColumns] = {};
};

template <typename Fill>
inline void for_pieces(int columns, Fill fill) {
  for (int column = 0; column + 1 < columns; column += 2)
    for (int row = 0; row < kLanes; row += kLanes / 2) fill(Piece<2>(), row, column);
  if (columns % 2) fill(Piece<1>(), 0, columns - 1);
}

// c = a b, where a is `count` packed squares side by side, `step` vectors apart.
inline void product(const Vector* a, long step, int count, Matrix b, Matrix c, int columns,
                    Prefetch& prefetch) {
  for_pieces(columns, [=, &prefetch](auto piece, int row, int column) {
    const Vector* from = b.at(0, column);
    for (int square = 0; square < count; ++square) {
      prefetch();
      const float* factors = reinterpret_cast<const float*>(a + square * step + row);
      for (int k = 0; k < kLanes; ++k, from += b.down)
        piece.template add<kLanes>(factors + k, from, b.across);
    }
    piece.template store<false>(c, row, column);
  });
}

// c += transpose(a) b, where a and b have `count` rows, and those of a are packed.
inline void add_outer_products(const Vector* a, int count, Matrix b, Matrix c, int columns,
                               Prefetch& prefetch) {
  for_pieces(columns, [=, &prefetch](auto piece, int row, int column) {
    prefetch();
    const Vector* from = b.at(0, column);
    for (int k = 0; k < count; ++k, from += b.down)
      piece.template add<1>(reinterpret_cast<const float*>(a + k) + row, from, b.across);
    piece.template store<true>(c, row, column);
  });
}
