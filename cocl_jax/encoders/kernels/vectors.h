// Vectors of float32, and the images that they are read from: NHWC, in float32 or bfloat16.

#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>

#ifdef __AVX512BF16__
#include <immintrin.h>
#endif

#include "xla/ffi/api/ffi.h"

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif
typedef float Vector __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));
#define UNROLLED _Pragma("GCC unroll 16")
#define INLINED __attribute__((always_inline))

using Buffer = xla::ffi::AnyBuffer;

inline long ceil_div(long x, long y) { return (x + y - 1) / y; }
inline Vector relu(Vector x) { return x < 0 ? Vector{} : x; }  // keeps NaN, as JAX's does

// A product takes its factors in words of 32 bits: one float32, or two bfloat16 whose products
// it adds. `store_interleaved` makes such words of two vectors, lane by lane.

inline float widened(float x) { return x; }
inline Vector load(const float* from) { return *reinterpret_cast<const Vector*>(from); }
inline void store(float* to, Vector x) { *reinterpret_cast<Vector*>(to) = x; }
inline void store(float* to, Vector x, Vector y) { store(to, x), store(to + kLanes, y); }
inline void store_interleaved(float* to, Vector x, Vector y) { store(to, x, y); }
inline Vector add_products(Vector sums, const float* word, Vector words) {
  return sums + *word * words;
}

// Into a register. For Zen, g++ would read them again for each product, at two thirds the speed.
inline Vector load_words(const void* from) {
  Vector words = *static_cast<const Vector*>(from);
#ifdef __x86_64__
  asm("" : "+v"(words));
#endif
  return words;
}

#if defined(__AVX512BF16__) || defined(EMULATE_BFLOAT16)
#define HAS_BFLOAT16
enum class Bfloat16 : uint16_t {};

inline float widened(Bfloat16 x) {
  const uint32_t bits = uint32_t(x) << 16;
  float result;
  std::memcpy(&result, &bits, 4);
  return result;
}
#endif

#ifdef __AVX512BF16__
inline Vector load(const Bfloat16* from) {
  const __m256i bits = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(from));
  return (Vector)_mm512_slli_epi32(_mm512_cvtepu16_epi32(bits), 16);
}
inline void store(Bfloat16* to, Vector x) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), (__m256i)_mm512_cvtneps_pbh(x));
}
inline void store(Bfloat16* to, Vector x, Vector y) {
  _mm512_storeu_si512(to, (__m512i)_mm512_cvtne2ps_pbh(y, x));
}
inline void store_interleaved(Bfloat16* to, Vector x, Vector y) {
  typedef uint16_t Order __attribute__((vector_size(64)));
  const Order order = {0, 16, 1, 17, 2,  18, 3,  19, 4,  20, 5,  21, 6,  22, 7,  23,
                       8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31};
  const auto halves = (__m512i)_mm512_cvtne2ps_pbh(y, x);
  _mm512_storeu_si512(to, _mm512_permutexvar_epi16((__m512i)order, halves));
}
inline Vector add_products(Vector sums, const Bfloat16* word, Vector words) {
  int bits;
  std::memcpy(&bits, word, 4);
  return _mm512_dpbf16_ps(sums, (__m512bh)_mm512_set1_epi32(bits), (__m512bh)words);
}
#elif defined(EMULATE_BFLOAT16)  // the same roundings, to test them on any processor
typedef uint32_t Words __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));
typedef uint16_t Halves __attribute__((vector_size(2 * kLanes), aligned(2), may_alias));

inline Words rounded(Vector x) {
  const Words bits = (Words)x;
  return (x == x ? bits + 0x7fff + (bits >> 16 & 1) : bits | 0x400000) >> 16;  // ties to even
}
inline Vector load(const Bfloat16* from) {
  return (Vector)(__builtin_convertvector(*reinterpret_cast<const Halves*>(from), Words) << 16);
}
inline void store(Bfloat16* to, Vector x) {
  *reinterpret_cast<Halves*>(to) = __builtin_convertvector(rounded(x), Halves);
}
inline void store(Bfloat16* to, Vector x, Vector y) { store(to, x), store(to + kLanes, y); }
inline void store_interleaved(Bfloat16* to, Vector x, Vector y) {
  *reinterpret_cast<Words*>(to) = rounded(x) | rounded(y) << 16;
}
inline Vector add_products(Vector sums, const Bfloat16* word, Vector words) {
  uint32_t bits;
  std::memcpy(&bits, word, 4);
  const Words a = Words{} + bits, b = (Words)words;
  sums += (Vector)(a & 0xffff0000) * (Vector)(b & 0xffff0000);
  return sums + (Vector)(a << 16) * (Vector)(b << 16);
}
#endif

// Starts at a cache line, with no values.
template <typename T>
class Scratch {
 public:
  explicit Scratch(long count) : data(static_cast<T*>(operator new(count * sizeof(T), kLine))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { operator delete(data, kLine); }
  T* const data;

 private:
  static constexpr std::align_val_t kLine{64};
};

// An empty buffer stands for an argument that is left out.
template <typename T>
T* values(const Buffer& x) {
  return x.element_count() ? static_cast<T*>(x.untyped_data()) : nullptr;
}

// Each pixel's channels fill whole vectors, but for the three colours of an input.
template <typename T>
struct Images {
  explicit Images(const Buffer& x)
      : data(values<T>(x)), count(x.dimensions()[0]), height(x.dimensions()[1]),
        width(x.dimensions()[2]), channels(x.dimensions()[3]) {}

  long pixels() const { return long(count) * height * width; }
  long size() const { return pixels() * channels; }
  long offset(long image, int row, int column) const {
    return ((image * height + row) * width + column) * channels;
  }

  T* data;
  int count, height, width, channels;
};

struct Range { long first, end; };

inline Range share(long total, long part, long parts) {
  return {total * part / parts, total * (part + 1) / parts};
}
