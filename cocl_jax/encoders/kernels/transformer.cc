// One block of ../vit.py, forwards only, for processors with AVX-512 bfloat16.
// A thread takes a whole image, which then stays in its cache from the first norm to the last sum.

#include <immintrin.h>

#include <cmath>
#include <cstdint>
#include <vector>

#include "threads.h"

namespace {

using xla::ffi::Error;
using In = xla::ffi::Buffer<xla::ffi::F32>;
using Vector = __m512;
using Pair = uint32_t;  // of bfloat16 values, which one instruction multiplies and adds
#define UNROLLED _Pragma("GCC unroll 16")

// A tile of a product fills 24 of the 32 registers. Its width is also that of a head.
constexpr int kRows = 6, kVectors = 4, kColumns = 64;
using Tile = Vector[kRows][kVectors];
struct alignas(64) PanelRow { Pair pairs[kColumns]; };  // two rows of a matrix, interleaved

Vector load(const float* from) { return _mm512_loadu_ps(from); }
Vector all(float x) { return _mm512_set1_ps(x); }
long ceil_div(long x, long y) { return (x + y - 1) / y; }

void store_rounded(Pair* to, Vector first, Vector second) {
  _mm512_storeu_si512(to, (__m512i)_mm512_cvtne2ps_pbh(second, first));
}

void store_interleaved(Pair* to, Vector upper, Vector lower) {
  auto widened = [](Vector x) { return _mm512_cvtepu16_epi32((__m256i)_mm512_cvtneps_pbh(x)); };
  _mm512_storeu_si512(to, widened(upper) | _mm512_slli_epi32(widened(lower), 16));
}

// To 3e-6, by Taylor's series of what is left after whole powers of two.
Vector exp(Vector x) {
  x = _mm512_max_ps(all(-80), x);
  const Vector power = _mm512_roundscale_ps(x * 1.44269504f, 0), r = x - power * 0.69314718f;
  return _mm512_scalef_ps(
      1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120))))), power);
}

// The normal distribution's tail is formula 26.2.16 of Abramowitz and Stegun, good to 1e-5.
Vector gelu(Vector x) {
  const Vector size = _mm512_abs_ps(x), t = _mm512_rcp14_ps(1 + 0.33267f * size);
  const Vector density = 0.39894228f * exp(-0.5f * x * x);
  const Vector tail = density * t * (0.4361836f + t * (-0.1201676f + t * 0.9372980f));
  return _mm512_max_ps(all(0), x) - size * tail;
}

// Calls finish(row, tile) for each tile of `rows` rows of a times a panel, `depth` pairs deep.
template <typename Finish>
void product(const Pair* a, long step, long rows, const PanelRow* b, long depth, Finish finish) {
  for (long row = 0; row < rows; row += kRows, a += kRows * step) {
    Tile sums;
    UNROLLED for (int i = 0; i < kRows; ++i)
      UNROLLED for (int j = 0; j < kVectors; ++j) sums[i][j] = all(0);
    for (long k = 0; k < depth; ++k)
      UNROLLED for (int i = 0; i < kRows; ++i) {
        const auto factor = (__m512bh)_mm512_set1_epi32(a[i * step + k]);
        UNROLLED for (int j = 0; j < kVectors; ++j)
          sums[i][j] = _mm512_dpbf16_ps(sums[i][j], factor,
                                        (__m512bh)_mm512_load_si512(b[k].pairs + 16 * j));
      }
    Tile tile;  // a copy, or the compiler would keep the sums in memory
    UNROLLED for (int i = 0; i < kRows; ++i)
      UNROLLED for (int j = 0; j < kVectors; ++j) tile[i][j] = sums[i][j];
    finish(row, tile);
  }
}

// Rounds value(row, vector) of a tile into a matrix whose rows are `step` pairs apart.
template <typename Value>
void store_tile(Pair* to, long step, Value value) {
  for (int i = 0; i < kRows; ++i)
    UNROLLED for (int j = 0; j < kVectors; j += 2)
      store_rounded(to + i * step + 8 * j, value(i, j), value(i, j + 1));
}

struct Dense {
  Dense(const In& kernel, const In& bias)
      : kernel(kernel.typed_data()), bias(bias.typed_data()), depth(kernel.dimensions()[0] / 2),
        outputs(kernel.dimensions()[1]), packed(new PanelRow[depth * outputs / kColumns]) {}

  void pack() {
    for (long first = 0; first < depth; first += 4)  // short runs, to read and write in order
      for (long column = 0; column < outputs; column += kColumns)
        for (long k = first; k < first + 4; ++k)
          UNROLLED for (int j = 0; j < kColumns; j += 16) {
            const float* from = kernel + 2 * k * outputs + column + j;
            store_interleaved(panel(column)[k].pairs + j, load(from), load(from + outputs));
          }
  }

  PanelRow* panel(long column) const { return packed.get() + column / kColumns * depth; }
  Vector biased(const Tile& tile, int i, int j, long column) const {
    return tile[i][j] + load(bias + column + 16 * j);
  }

  const float *kernel, *bias;
  long depth, outputs;
  std::unique_ptr<PanelRow[]> packed;
};

struct Block {
  enum { kQuery, kKey, kValue, kOutput, kFc1, kFc2, kLayers };
  std::vector<Dense> layers;
  const float *scale[2], *shift[2], *gain[2];
  long tokens, queries, width;
};

class Image {
 public:
  explicit Image(const Block& block)
      : block_(block), width_(block.width), half_(width_ / 2),
        rows_(ceil_div(block.tokens, kRows) * kRows), keys_(ceil_div(rows_, kColumns) * kColumns),
        normed_(rows_ * half_), hidden_(rows_ * half_), query_(rows_ * kColumns / 2),
        weights_(kRows * keys_ / 2), key_(keys_ / 2), value_(rows_ / 2), logits_(kRows * keys_) {}

  void run(const float* x, float* y) {
    normalize(x, block_.tokens, 0);
    for (long column = 0; column < width_; column += kColumns) project(column), attend(column);
    std::copy_n(x, block_.queries * width_, y);
    add_to(y, block_.layers[Block::kOutput], 0, block_.gain[0]);
    normalize(y, block_.queries, 1);
    const Dense& fc1 = block_.layers[Block::kFc1];
    for (long first = 0; first < fc1.outputs; first += width_) {  // a part at a time fits the cache
      for (long column = first; column < first + width_; column += kColumns)
        apply(fc1, column, block_.queries, [&](long row, const Tile& tile) {
          store_tile(&hidden_[row * half_ + (column - first) / 2], half_,
                     [&](int i, int j) { return gelu(fc1.biased(tile, i, j, column)); });
        });
      add_to(y, block_.layers[Block::kFc2], first / 2, block_.gain[1]);
    }
  }

 private:
  void normalize(const float* x, long rows, int which) {
    for (long row = 0; row < rows; ++row, x += width_) {
      Vector sum = all(0), squares = all(0);
      for (long j = 0; j < width_; j += 16) sum += load(x + j);
      const float mean = _mm512_reduce_add_ps(sum) / width_;
      for (long j = 0; j < width_; j += 16) squares += (load(x + j) - mean) * (load(x + j) - mean);
      const float factor = 1 / std::sqrt(_mm512_reduce_add_ps(squares) / width_ + 1e-6f);
      auto at = [&](long j) {
        const Vector standard = (load(x + j) - mean) * factor;
        return standard * load(block_.scale[which] + j) + load(block_.shift[which] + j);
      };
      for (long j = 0; j < width_; j += 32)
        store_rounded(&normed_[row * half_ + j / 2], at(j), at(j + 16));
    }
  }

  template <typename Finish>
  void apply(const Dense& layer, long column, long rows, Finish finish) {
    product(normed_.data(), half_, rows, layer.panel(column), half_, finish);
  }

  // One head's queries, keys and values, each as its product will read it.
  void project(long column) {
    const Dense &q = block_.layers[Block::kQuery], &k = block_.layers[Block::kKey],
                &v = block_.layers[Block::kValue];
    apply(q, column, block_.queries, [&](long row, const Tile& tile) {
      store_tile(&query_[row * kColumns / 2], kColumns / 2,
                 [&](int i, int j) { return q.biased(tile, i, j, column) / 8; });
    });
    Vector origin[kVectors];  // see `_block`
    apply(k, column, rows_, [&](long row, const Tile& tile) {
      if (row == 0) std::copy_n(tile[1], kVectors, origin);
      Pair rounded[kRows][kColumns / 2];
      store_tile(reinterpret_cast<Pair*>(rounded), kColumns / 2,
                 [&](int i, int j) { return tile[i][j] - origin[j]; });
      for (long key = row; key < row + kRows; ++key)
        for (int pair = 0; pair < kColumns / 2; ++pair)
          key_[key / kColumns * kColumns / 2 + pair].pairs[key % kColumns] =
              rounded[key - row][pair];
    });
    apply(v, column, rows_, [&](long row, const Tile& tile) {
      for (int i = 0; i < kRows; i += 2)
        for (int j = 0; j < kVectors; ++j)
          store_interleaved(value_[(row + i) / 2].pairs + 16 * j, v.biased(tile, i, j, column),
                            v.biased(tile, i + 1, j, column));
    });
  }

  // Turns a row of logits into weights, and returns one over their sum.
  float softmax(int row) {
    float* logits = &logits_[row * keys_];
    std::fill(logits + block_.tokens, logits + keys_, -INFINITY);
    Vector most = all(-INFINITY), sum = all(0);
    for (long j = 0; j < rows_; j += 16) most = _mm512_max_ps(most, load(logits + j));
    const float top = _mm512_reduce_max_ps(most);
    for (long j = 0; j < rows_; j += 32) {
      const Vector first = exp(load(logits + j) - top), second = exp(load(logits + j + 16) - top);
      sum += first + second;
      store_rounded(&weights_[(row * keys_ + j) / 2], first, second);
    }
    return 1 / _mm512_reduce_add_ps(sum);
  }

  void attend(long column) {
    for (long row = 0; row < block_.queries; row += kRows) {
      for (long key = 0; key < keys_; key += kColumns)
        product(&query_[row * kColumns / 2], kColumns / 2, kRows, &key_[key / 2], kColumns / 2,
                [&](long, const Tile& tile) {
                  UNROLLED for (int i = 0; i < kRows; ++i)
                    UNROLLED for (int j = 0; j < kVectors; ++j)
                      _mm512_storeu_ps(&logits_[i * keys_ + key + 16 * j], tile[i][j]);
                });
      float factors[kRows];
      for (int i = 0; i < kRows; ++i) factors[i] = softmax(i);
      product(weights_.data(), keys_ / 2, kRows, value_.data(), rows_ / 2,
              [&](long, const Tile& tile) {
                store_tile(&hidden_[row * half_ + column / 2], half_,
                           [&](int i, int j) { return tile[i][j] * factors[i]; });
              });
    }
  }

  // y += gain * layer(hidden), for the layer's inputs from pair `first` on.
  void add_to(float* y, const Dense& layer, long first, const float* gain) {
    for (long column = 0; column < width_; column += kColumns)
      product(hidden_.data(), half_, block_.queries, layer.panel(column) + first, half_,
              [&](long row, const Tile& tile) {
                for (int i = 0; i < std::min<long>(kRows, block_.queries - row); ++i)
                  UNROLLED for (int j = 0; j < kVectors; ++j) {
                    float* to = y + (row + i) * width_ + column + 16 * j;
                    const Vector sum = first ? tile[i][j] : layer.biased(tile, i, j, column);
                    _mm512_storeu_ps(to, load(to) + load(gain + column + 16 * j) * sum);
                  }
              });
  }

  const Block& block_;
  const long width_, half_, rows_, keys_;  // the last two are the tokens, padded
  std::vector<Pair> normed_, hidden_, query_, weights_;
  std::vector<PanelRow> key_, value_;
  std::vector<float> logits_;
};

// `rest` is each layer's kernel and bias, then each half's scale, shift and gain.
Error forward(ThreadPool pool, In x, xla::ffi::RemainingArgs rest, xla::ffi::Result<In> y) {
  auto argument = [&](int i) { return *rest.get<In>(i); };
  Block block;
  block.tokens = x.dimensions()[1], block.queries = y->dimensions()[1];
  block.width = x.dimensions()[2];
  for (int i = 0; i < Block::kLayers; ++i)
    block.layers.emplace_back(argument(2 * i), argument(2 * i + 1));
  for (int half = 0, i = 2 * Block::kLayers; half < 2; ++half)
    for (auto* each : {block.scale, block.shift, block.gain})
      each[half] = argument(i++).typed_data();
  parallel_for(pool, Block::kLayers, [&](long i) { block.layers[Block::kFc2 - i].pack(); });
  parallel_for(pool, x.dimensions()[0], [&](long i) {
    Image(block).run(x.typed_data() + i * block.tokens * block.width,
                     y->typed_data() + i * block.queries * block.width);
  });
  return Error::Success();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    transformer_block, forward,
    xla::ffi::Ffi::Bind().Ctx<ThreadPool>().Arg<In>().RemainingArgs().Ret<In>());
