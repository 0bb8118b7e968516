// The handlers that library.py registers. They trust the shapes that layers.py gives them.

#include "batch_norm.h"
#include "chunks.h"
#include "direct.h"
#include "winograd.h"

namespace {

using xla::ffi::Error;
using Result = xla::ffi::Result<Buffer>;

// Calls run(a value of x's type).
template <typename Run>
Error with_type_of(const Buffer& x, Run run) {
  if (x.element_type() == xla::ffi::F32) return run(float{}), Error::Success();
#ifdef HAS_BFLOAT16
  if (x.element_type() == xla::ffi::BF16) return run(Bfloat16{}), Error::Success();
#endif
  return Error::InvalidArgument("The kernels were built without this type.");
}

// An image with a side of 1 or 2 would leave most of each tile empty.
template <typename T>
bool suits_winograd(const Images<T>& x, int side, int stride) {
  return side == 3 && stride == 1 && x.channels % kLanes == 0 && std::min(x.height, x.width) > 2;
}

// If `transposed`, it gives the input's gradient, from the output's and an HWOI kernel.
Error convolution(ThreadPool pool, Buffer input, Buffer kernel, Buffer shift, Buffer addend,
                  Result output, int64_t stride, bool transposed, bool relu) {
  return with_type_of(input, [&](auto type) {
    using T = decltype(type);
    const Images<T> x(input), y(*output);
    const int side = kernel.dimensions()[0];
    auto run = [&](const auto& method) {
      const Finish<T> finish{y.data, values<float>(shift), values<T>(addend), relu};
      convolve(pool, method, values<float>(kernel), finish);
    };
    if (suits_winograd(x, side, stride)) return run(winograd::Method<T>(x, y, transposed));
    if (!transposed) return run(direct::Method<T>(x, y, direct::forwards(side, stride)));
    for (int top = 0; top < stride; ++top)
      for (int left = 0; left < stride; ++left) {
        const direct::Method<T> method(x, y, direct::backwards(side, stride, top, left));
        if (method.depth || values<T>(addend) != y.data) run(method);
      }
  });
}

Error gradient(ThreadPool pool, Buffer input, Buffer doutput, Result dkernel, int64_t stride) {
  return with_type_of(input, [&](auto type) {
    using T = decltype(type);
    const Images<T> x(input), dy(doutput);
    const int side = dkernel->dimensions()[0];
    auto run = [&](const auto& method) {
      kernel_gradient(pool, method, values<float>(*dkernel), dkernel->element_count());
    };
    if (suits_winograd(x, side, stride)) return run(winograd::Method<T>(x, dy, false));
    run(direct::Method<T>(x, dy, direct::forwards(side, stride)));
  });
}

Error norm(ThreadPool pool, Buffer x, Buffer scale, Buffer bias, Buffer addend, Result y,
           Result moments, float epsilon, bool relu) {
  return with_type_of(x, [&](auto type) {
    using T = decltype(type);
    batch_norm::forward(pool, Images<T>(x), values<float>(scale), values<float>(bias),
                        values<T>(addend), epsilon, relu, values<T>(*y), values<float>(*moments));
  });
}

Error norm_gradient(ThreadPool pool, Buffer x, Buffer scale, Buffer moments, Buffer y, Buffer dy,
                    Result dx, Result daddend, Result dweights, float epsilon) {
  return with_type_of(x, [&](auto type) {
    using T = decltype(type);
    batch_norm::backward(pool, Images<T>(x), values<float>(scale), values<float>(moments),
                         values<T>(y), values<T>(dy), epsilon, values<T>(*dx), values<T>(*daddend),
                         values<float>(*dweights));
  });
}

}  // namespace

#define HANDLER(name, function, rest) \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(name, function, xla::ffi::Ffi::Bind().Ctx<ThreadPool>() rest)
#define IN .Arg<Buffer>()
#define OUT .Ret<Buffer>()

HANDLER(convolution_forward, convolution,
        IN IN IN IN OUT.Attr<int64_t>("stride").Attr<bool>("transposed").Attr<bool>("relu"));
HANDLER(convolution_kernel_gradient, gradient, IN IN OUT.Attr<int64_t>("stride"));
HANDLER(batch_norm_forward, norm, IN IN IN IN OUT OUT.Attr<float>("epsilon").Attr<bool>("relu"));
HANDLER(batch_norm_backward, norm_gradient, IN IN IN IN IN OUT OUT OUT.Attr<float>("epsilon"));

#ifdef HAS_BFLOAT16
extern "C" void has_bfloat16() {}
#endif
