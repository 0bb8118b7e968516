// Calls every kernel as XLA does, for `make test-kernels` to run under the sanitisers.
// Each array has its own allocation, and each call must give the same bits on 1 and 5 threads.

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <random>
#include <string>
#include <thread>
#include <variant>
#include <vector>

#include "xla/ffi/api/c_api.h"

extern "C" XLA_FFI_Handler convolution_forward, convolution_kernel_gradient, batch_norm_forward,
    batch_norm_backward, transformer_block;

using Shape = std::vector<int64_t>;
using Attributes = std::map<std::string, std::variant<int64_t, bool, float>>;  // XLA sorts them too
constexpr auto kF32 = XLA_FFI_DataType_F32, kBf16 = XLA_FFI_DataType_BF16;

struct Array {
  Array(Shape shape = {0}, XLA_FFI_DataType type = kF32) : shape(shape), type(type) {
    static std::minstd_rand random;
    const size_t each = type == kF32 ? 4 : 2;
    size_t size = each;
    for (int64_t side : shape) size *= side;
    bytes.resize(size);
    for (size_t i = 0; i < size; i += each) {
      const float value = std::uniform_real_distribution<float>(0.01, 0.1)(random);
      std::memcpy(&bytes[i], reinterpret_cast<const char*>(&value) + 4 - each, each);
    }
  }

  Shape shape;
  XLA_FFI_DataType type;
  std::vector<char> bytes;
};

template <typename List, typename Type>
struct Buffers {
  Buffers(std::vector<Array>& arrays, Type type) : types(arrays.size(), type) {
    for (Array& x : arrays)
      buffers.push_back({XLA_FFI_Buffer_STRUCT_SIZE, nullptr, x.type, x.bytes.data(),
                         int64_t(x.shape.size()), x.shape.data()});
    for (XLA_FFI_Buffer& buffer : buffers) pointers.push_back(&buffer);
    list = {sizeof list, nullptr, int64_t(types.size()), types.data(), pointers.data()};
  }

  std::vector<Type> types;
  std::vector<XLA_FFI_Buffer> buffers;
  std::vector<void*> pointers;
  List list;
};

[[noreturn]] void fail(const char* message) { std::fprintf(stderr, "%s\n", message), std::exit(1); }

int64_t thread_count;
std::vector<std::thread> threads;

std::vector<Array> run(XLA_FFI_Handler handler, std::vector<Array> inputs,
                       std::vector<Array> outputs, Attributes attributes, int count) {
  thread_count = count;
  // What a kernel left unwritten would then differ between the two runs.
  for (Array& x : outputs) std::fill(x.bytes.begin(), x.bytes.end(), count);
  XLA_FFI_Api api{XLA_FFI_Api_STRUCT_SIZE};
  api.XLA_FFI_Error_Create = [](auto* error) -> XLA_FFI_Error* { fail(error->message); };
  api.XLA_FFI_ThreadPool_NumThreads = [](auto* query) -> XLA_FFI_Error* {
    return *query->num_threads = thread_count, nullptr;
  };
  api.XLA_FFI_ThreadPool_Schedule = [](auto* job) -> XLA_FFI_Error* {
    return threads.emplace_back(job->task, job->data), nullptr;
  };

  XLA_FFI_ByteSpan names[3], *name_pointers[3];
  XLA_FFI_Scalar scalars[3];
  XLA_FFI_AttrType types[3];
  void* scalar_pointers[3];
  int64_t i = 0;
  for (auto& [name, value] : attributes) {
    constexpr XLA_FFI_DataType kTypes[] = {XLA_FFI_DataType_S64, XLA_FFI_DataType_PRED, kF32};
    names[i] = {name.data(), name.size()}, name_pointers[i] = names + i;
    scalars[i] = {kTypes[value.index()], std::visit([](auto& x) -> void* { return &x; }, value)};
    types[i] = XLA_FFI_AttrType_SCALAR, scalar_pointers[i] = scalars + i, ++i;
  }

  const Buffers<XLA_FFI_Args, XLA_FFI_ArgType> arguments(inputs, XLA_FFI_ArgType_BUFFER);
  const Buffers<XLA_FFI_Rets, XLA_FFI_RetType> results(outputs, XLA_FFI_RetType_BUFFER);
  XLA_FFI_CallFrame frame{XLA_FFI_CallFrame_STRUCT_SIZE};
  frame.api = &api, frame.stage = XLA_FFI_ExecutionStage_EXECUTE;
  frame.args = arguments.list, frame.rets = results.list;
  frame.attrs = {sizeof frame.attrs, nullptr, i, types, name_pointers, scalar_pointers};
  handler(&frame);
  for (; !threads.empty(); threads.pop_back()) threads.back().join();
  return outputs;
}

int calls;

void check(XLA_FFI_Handler handler, const std::vector<Array>& inputs,
           const std::vector<Array>& outputs, const Attributes& attributes = {}) {
  const auto one = run(handler, inputs, outputs, attributes, 1);
  const auto five = run(handler, inputs, outputs, attributes, 5);
  for (size_t i = 0; i < outputs.size(); ++i)
    if (one[i].bytes != five[i].bytes) fail("A result depends on the number of threads.");
  ++calls;
}

void check_layer(XLA_FFI_DataType type, Shape in, int64_t side, int64_t stride, int64_t features) {
  const Shape out{in[0], (in[1] + stride - 1) / stride, (in[2] + stride - 1) / stride, features};
  const int64_t channels = in[3], padded = (channels + 15) / 16 * 16;
  const Array x(in, type), y(out, type), dx({in[0], in[1], in[2], padded}, type), none;
  const Array kernel({side, side, channels, features}), transposed({side, side, features, padded});
  const Array vector({features}), two({2, features});
  check(convolution_kernel_gradient, {x, y}, {kernel}, {{"stride", stride}});
  for (bool all : {false, true}) {
    auto maybe = [&](const Array& array) { return all ? array : none; };
    check(convolution_forward, {x, kernel, maybe(vector), maybe(y)}, {y},
          {{"stride", stride}, {"transposed", false}, {"relu", all}});
    check(convolution_forward, {y, transposed, none, maybe(dx)}, {dx},
          {{"stride", stride}, {"transposed", true}, {"relu", false}});
    check(batch_norm_forward, {y, vector, vector, maybe(y)}, {y, two},
          {{"epsilon", 1e-5f}, {"relu", all}});
    check(batch_norm_backward, {y, vector, two, maybe(y), y}, {y, maybe(y), two},
          {{"epsilon", 1e-5f}});
  }
}

#ifdef __AVX512BF16__
void check_transformer(int64_t tokens, int64_t queries, int64_t width) {
  std::vector<Array> inputs{Array({3, tokens, width})};
  for (int layer = 0; layer < 6; ++layer) {
    const int64_t ins = layer == 5 ? 4 * width : width, outs = layer == 4 ? 4 * width : width;
    inputs.insert(inputs.end(), {Array({ins, outs}), Array({outs})});
  }
  inputs.insert(inputs.end(), 6, Array({width}));
  check(transformer_block, inputs, {Array({3, queries, width})});
}
#endif

int main() {
  std::vector<XLA_FFI_DataType> types{kF32};
#if defined(__AVX512BF16__) || defined(EMULATE_BFLOAT16)
  types.push_back(kBf16);
#endif
#ifdef __AVX512BF16__
  for (int64_t tokens : {2, 65, 192, 257})
    check_transformer(tokens, tokens, 64), check_transformer(tokens, 1, 128);
#endif
  for (XLA_FFI_DataType type : types) {
    for (int64_t side : {1, 3, 7})
      for (int64_t stride : {1, 2})
        for (int64_t channels : {3, 16, 48})
          for (Shape in : {Shape{1, 1, 1}, {3, 2, 5}, {5, 7, 9}, {0, 4, 4}})
            if (side < 7 || channels == 3)
              check_layer(type, {in[0], in[1], in[2], channels}, side, stride,
                          64 - channels / 16 * 16);
    check_layer(type, {13, 32, 32, 16}, 3, 1, 16);  // sums in several parts
    check_layer(type, {13, 32, 32, 16}, 3, 2, 32);
    check_layer(type, {1, 4, 4, 144}, 3, 1, 160);  // gradients in several blocks
    check_layer(type, {70, 3, 4, 272}, 3, 1, 48);
    check_layer(type, {3, 5, 5, 80}, 3, 2, 272);
  }
  std::printf("%d calls passed.\n", calls);
}
