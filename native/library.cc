// dsmc's CPU kernels, as handlers for `jax.ffi`. Each has a twin in JAX that defines it, and takes
// any number of leading batch axes. dsmc/_native/ loads and calls them.

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <iterator>
#include <limits>
#include <type_traits>
#include <vector>

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "flow_problem.h"
#include "threads.h"

#define PRAGMA(text) _Pragma(#text)
#define UNROLL PRAGMA(GCC unroll 16)

// The kernels are compiled once for each instruction set. Library headers come before that, so
// that no code which the sets share is compiled for one of them.
#ifdef __clang__
#define BEGIN_TARGET(set) \
  PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(set) PRAGMA(GCC push_options) PRAGMA(GCC target(set))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

namespace portable {
constexpr int kVectorBytes = 16;
constexpr bool kSpecialise = false;
#include "kernels.h"
}  // namespace portable

#ifdef __x86_64__
BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr int kVectorBytes = 32;
constexpr bool kSpecialise = true;
#include "kernels.h"
}  // namespace avx2
END_TARGET

BEGIN_TARGET("avx512f,avx512dq,fma")
#define DSMC_AVX512
namespace avx512 {
constexpr int kVectorBytes = 64;
constexpr bool kSpecialise = true;
#include "kernels.h"
}  // namespace avx512
END_TARGET
#endif

namespace {

namespace ffi = xla::ffi;
using Numbers = ffi::Span<const double>;

// 0 is portable code, 1 is AVX2 and 2 is AVX-512.
std::atomic<int> instruction_set{0};

template <typename Use>
void WithKernels(Use use) {
#ifdef __x86_64__
  if (instruction_set == 2) return use(avx512::Kernels{});
  if (instruction_set == 1) return use(avx2::Kernels{});
#endif
  use(portable::Kernels{});
}

// The size of an axis, counted from the end.
template <typename Buffer>
int64_t Axis(const Buffer& buffer, int from_end) {
  return buffer.dimensions()[buffer.dimensions().size() - from_end];
}

// A batch of flows, each split into parts that run as separate tasks.
template <typename T>
struct Flows {
  Flow<T> flow;
  int64_t batch, threads, parts;

  Flows(ffi::AnyBuffer z, ffi::AnyBuffer log_weights, ffi::AnyBuffer noise, Numbers table,
        Numbers alphas, Numbers variances, bool moments, const ffi::ThreadPool& pool)
      : flow{Axis(z, 2),
             Axis(noise, 2),
             Axis(z, 1),
             Axis(noise, 3),
             int64_t(alphas.size()),
             moments,
             table.begin(),
             alphas.begin(),
             variances.begin(),
             z.typed_data<T>(),
             log_weights.typed_data<T>(),
             noise.typed_data<T>()},
        batch(log_weights.element_count() / flow.n) {
    const double vectors = 2.0 * batch * flow.groups() * flow.n * flow.stages;
    threads = ThreadsFor(vectors * (3 * flow.d + 10), pool);
    parts = threads == 1 ? 1 : std::clamp<int64_t>(2 * threads / batch, 1, flow.groups());
  }

  // Calls `run(kernels, member, part, begin, end)`, for the points from `begin` to `end`.
  template <typename Run>
  ffi::Error ForEachPart(ffi::ThreadPool& pool, Run run) const {
    return RunTasks(batch * parts, threads, pool, [&](int64_t task) {
      const auto edge = [&](int64_t part) { return flow.groups() * part / parts * kGroup; };
      const int64_t part = task % parts;
      WithKernels([&](auto kernels) { run(kernels, task / parts, task, edge(part), edge(part + 1)); });
    });
  }
};

template <typename Use>
ffi::Error WithFloat(const ffi::AnyBuffer& buffer, Use use) {
  return buffer.element_type() == ffi::F32 ? use(float{}) : use(double{});
}

ffi::Error Forward(ffi::ThreadPool pool, Numbers table, Numbers alphas, Numbers variances,
                   bool moments, ffi::AnyBuffer z, ffi::AnyBuffer log_weights, ffi::AnyBuffer noise,
                   ffi::Result<ffi::AnyBuffer> out, ffi::Result<ffi::AnyBuffer> saved) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const Flows<T> all(z, log_weights, noise, table, alphas, variances, moments, pool);
    const Flow<T>& f = all.flow;
    return all.ForEachPart(pool, [&](auto kernels, int64_t b, int64_t, int64_t begin, int64_t end) {
      kernels.Forward(f.member(b), begin, end, out->typed_data<T>() + b * f.m * f.columns(),
                      saved->typed_data<T>() + b * f.saved_size());
    });
  });
}

ffi::Error Backward(ffi::ThreadPool pool, Numbers table, Numbers alphas, Numbers variances,
                    bool moments, ffi::AnyBuffer z, ffi::AnyBuffer log_weights,
                    ffi::AnyBuffer noise, ffi::AnyBuffer out, ffi::AnyBuffer saved,
                    ffi::AnyBuffer d_out, ffi::Result<ffi::AnyBuffer> d_z,
                    ffi::Result<ffi::AnyBuffer> d_log_weights) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const Flows<T> all(z, log_weights, noise, table, alphas, variances, moments, pool);
    const Flow<T>& f = all.flow;
    const int64_t size = f.n * (f.d + 1), outputs = f.m * f.columns();
    std::vector<T> shares(all.batch * all.parts * size);
    const auto run = [&](auto kernels, int64_t b, int64_t task, int64_t begin, int64_t end) {
      kernels.Backward(f.member(b), begin, end, out.typed_data<T>() + b * outputs,
                       saved.typed_data<T>() + b * f.saved_size(),
                       d_out.typed_data<T>() + b * outputs, &shares[task * size]);
    };
    const ffi::Error error = all.ForEachPart(pool, run);
    T *positions = d_z->typed_data<T>(), *weights = d_log_weights->typed_data<T>();
    for (int64_t b = 0; b < all.batch; ++b) {
      // In a fixed order, so that the result does not depend on which thread was first.
      T* total = &shares[b * all.parts * size];
      for (int64_t part = 1; part < all.parts; ++part) {
        for (int64_t i = 0; i < size; ++i) total[i] += total[part * size + i];
      }
      for (int64_t j = 0; j < f.n; ++j) {
        for (int64_t c = 0; c < f.d; ++c) *positions++ = *total++;
        *weights++ = *total++;
      }
    }
    return error;
  });
}

ffi::Error Threefry(ffi::ThreadPool pool, int64_t count, bool merged, ffi::Buffer<ffi::U32> keys,
                    ffi::Buffer<ffi::U32> firsts, ffi::ResultBuffer<ffi::U32> out) {
  const int64_t blocks = firsts.element_count() * count, tasks = ThreadsFor(6.0 * blocks, pool);
  return RunTasks(tasks, tasks, pool, [&](int64_t task) {
    WithKernels([&](auto kernels) {
      kernels.threefry(keys.typed_data(), firsts.typed_data(), count, blocks * task / tasks,
                       blocks * (task + 1) / tasks, merged, out->typed_data());
    });
  });
}

ffi::Error SortDistinct(ffi::ThreadPool pool, ffi::Buffer<ffi::S32> values,
                        ffi::ResultBuffer<ffi::S32> out) {
  const int64_t n = Axis(values, 1), rows = values.element_count() / n;
  return RunTasks(rows, ThreadsFor(rows * n * n / 8.0, pool), pool, [&](int64_t row) {
    WithKernels([&](auto kernels) {
      kernels.sort_distinct(values.typed_data() + row * n, n, out->typed_data() + row * n);
    });
  });
}

auto Bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }

auto BindFlow() {
  return Bind()
      .Attr<Numbers>("table")
      .Attr<Numbers>("alphas")
      .Attr<Numbers>("variances")
      .Attr<bool>("moments")
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>();
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_flow, Forward,
                              BindFlow().Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_flow_reverse, Backward,
                              BindFlow()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_threefry, Threefry,
                              Bind()
                                  .Attr<int64_t>("count")
                                  .Attr<bool>("merged")
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Ret<ffi::Buffer<ffi::U32>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_sort_distinct, SortDistinct,
                              Bind().Arg<ffi::Buffer<ffi::S32>>().Ret<ffi::Buffer<ffi::S32>>());

extern "C" int64_t dsmc_source_digest() { return DSMC_SOURCE_DIGEST; }

// Turns to the best instruction set, up to `most`, that this CPU has, and returns it.
extern "C" int dsmc_select_instruction_set(int most) {
  int best = 0;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) best = 1;
  if (best && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) best = 2;
#endif
  return instruction_set = std::min(best, most);
}

#pragma GCC visibility pop
