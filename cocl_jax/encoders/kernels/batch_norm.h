// BatchNorm as it trains, with the sum and the ReLU that follow it.

#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "threads.h"
#include "vectors.h"

namespace batch_norm {

// By the shape alone, so that the sums do not depend on the number of threads.
template <typename T>
long parts_of(const Images<T>& x) { return std::clamp(x.size() >> 16, 1L, 64L); }

// For each channel, the means of the two vectors that terms(offset, channel) gives.
template <typename T, typename Terms>
std::array<std::vector<double>, 2> means(ThreadPool& pool, const Images<T>& x, Terms shared) {
  constexpr long kRun = 8;
  const long parts = parts_of(x), channels = x.channels;
  const Scratch<float> memory(parts * 2 * channels);
  parallel_for(pool, parts, [&](long part) {
    const Terms terms = shared;  // a copy can stay in registers
    const auto [begin, end] = share(x.pixels(), part, parts);
    float* const sums = memory.data + part * 2 * channels;
    std::fill_n(sums, 2 * channels, 0);
    for (long first = begin; first < end; first += kRun)
      for (long channel = 0; channel < channels; channel += kLanes) {
        Vector one = {}, other = {};
        for (long pixel = first; pixel < std::min(first + kRun, end); ++pixel) {
          const auto both = terms(pixel * channels + channel, channel);
          one += both.one, other += both.other;
        }
        float* const to = sums + channel;
        store(to, load(to) + one), store(to + channels, load(to + channels) + other);
      }
  });
  std::array<std::vector<double>, 2> result;
  result.fill(std::vector<double>(channels));
  for (long i = 0; i < 2 * parts; ++i)
    for (long k = 0; k < channels; ++k) result[i % 2][k] += memory.data[i * channels + k];
  for (auto& totals : result)
    for (double& total : totals) total /= x.pixels();
  return result;
}

// Calls visit(offset, channel) for each vector. It begins with what `means` left in the cache.
template <typename T, typename Visit>
void for_vectors(ThreadPool& pool, const Images<T>& x, Visit shared) {
  const long parts = parts_of(x);
  parallel_for(pool, parts, [&](long part) {
    const Visit visit = shared;
    const long channels = x.channels;
    const auto [first, end] = share(x.pixels(), parts - 1 - part, parts);
    for (long at = first * channels; at < end * channels; at += channels)
      for (long channel = 0; channel < channels; channel += kLanes) visit(at + channel, channel);
  });
}

struct Two { Vector one, other; };

// Asks for memory that is well ahead, which hides the start of each new page.
template <typename T>
INLINED inline Vector streamed(const T* from) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(from) + 8192), 0, 2);
  return load(from);
}

// `moments` is each channel's mean, and then each one's variance.
template <typename T>
void forward(ThreadPool& pool, Images<T> x, const float* scale, const float* bias, const T* addend,
             float epsilon, bool rectifies, T* y, float* moments) {
  const T* const data = x.data;
  const auto [mean, square] = means(pool, x, [=](long at, long) {
    const Vector value = streamed(data + at);
    return Two{value, value * value};
  });
  const Scratch<float> memory(2 * x.channels);
  float *const slope = memory.data, *const shift = slope + x.channels;
  for (int k = 0; k < x.channels; ++k) {
    const double variance = std::max(square[k] - mean[k] * mean[k], 0.0);
    moments[k] = mean[k], moments[x.channels + k] = variance;
    slope[k] = scale[k] / std::sqrt(variance + epsilon), shift[k] = bias[k] - mean[k] * slope[k];
  }
  for_vectors(pool, x, [=](long at, long k) {
    Vector value = streamed(data + at) * load(slope + k) + load(shift + k);
    if (addend) value += streamed(addend + at);
    store(y + at, rectifies ? relu(value) : value);
  });
}

// `y` is left out if there was no ReLU, and `daddend` if there was no addend.
// `dweights` is the gradient of each channel's scale, and then of each one's bias.
template <typename T>
void backward(ThreadPool& pool, Images<T> x, const float* scale, const float* moments, const T* y,
              const T* dy, float epsilon, T* dx, T* daddend, float* dweights) {
  const T* const data = x.data;
  T* const passed = daddend ? daddend : dx;  // what the ReLU lets through
  const auto [plain, weighted] = means(pool, x, [=](long at, long k) {
    Vector gradient = streamed(dy + at);
    if (y) gradient = streamed(y + at) > 0 ? gradient : Vector{};
    store(passed + at, gradient);
    return Two{gradient, gradient * (streamed(data + at) - load(moments + k))};
  });
  const Scratch<float> memory(3 * x.channels);
  float *const slope = memory.data, *const pull = slope + x.channels,
               *const shift = pull + x.channels;
  for (int k = 0; k < x.channels; ++k) {
    const double inverse = 1 / std::sqrt(double(moments[x.channels + k]) + epsilon);
    dweights[k] = weighted[k] * inverse * x.pixels(),
    dweights[x.channels + k] = plain[k] * x.pixels();
    slope[k] = scale[k] * inverse, pull[k] = slope[k] * weighted[k] * inverse * inverse;
    shift[k] = slope[k] * plain[k];
  }
  for_vectors(pool, x, [=](long at, long k) {
    const Vector centred = streamed(data + at) - load(moments + k);
    store(dx + at,
          streamed(passed + at) * load(slope + k) - centred * load(pull + k) - load(shift + k));
  });
}

}  // namespace batch_norm
