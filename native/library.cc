// dsmc's CPU kernels, as handlers for `jax.ffi`. Each has a twin in JAX that defines it, and takes
// any number of leading batch axes. dsmc/_native/ loads and calls them.

#include "finish.h"
#include "instruction_sets.h"
#include "threads.h"

namespace {

namespace ffi = xla::ffi;
using Any = ffi::AnyBuffer;
using Numbers = ffi::Span<const double>;

// The size of an axis, counted from the end.
template <typename Buffer>
int64_t Axis(const Buffer& buffer, int from_end) {
  return buffer.dimensions()[buffer.dimensions().size() - from_end];
}

struct Settings {
  Numbers table, alphas, variances, blur;
};

// A batch of flows, each split into parts that run as separate tasks.
template <typename T>
struct Flows {
  Flow<T> flow;
  Blur blur;
  const T* needed_ess;
  int64_t batch, threads, parts;

  Flows(const Settings& given, Any z, Any log_weights, Any needed, Any noise,
        const ffi::ThreadPool& pool) {
    std::memcpy(&blur, given.blur.begin(), sizeof blur);
    flow = {Axis(z, 2),           Axis(z, 1),
            Axis(noise, 3),       int64_t(given.alphas.size()),
            blur.sharpening > 0,  given.table.begin(),
            given.alphas.begin(), given.variances.begin(),
            z.typed_data<T>(),    log_weights.typed_data<T>(),
            noise.typed_data<T>()};
    batch = needed.element_count(), needed_ess = needed.typed_data<T>();
    const double vectors = 2.0 * batch * flow.groups() * flow.n * flow.stages;
    threads = ThreadsFor(vectors * (3 * flow.d + 10), pool);
    parts = batch >= threads ? 1 : std::min(2 * threads, flow.groups());
  }

  // Calls `run(member, finish, solve)` for each member. `solve(use)` then calls
  // `use(solver, part, begin, end)` for each part, which has the points from `begin` to `end`.
  template <typename Run>
  ffi::Error ForEachMember(ffi::ThreadPool& pool, Run run) const {
    return Guarded([&] {
      RunTasks(batch, parts == 1 ? threads : 1, pool, [&](int64_t member) {
        Finish<T> finish(flow.member(member), blur, needed_ess[member]);
        run(member, finish, [&](auto use) {
          RunTasks(parts, threads, pool, [&](int64_t part) {
            const auto edge = [&](int64_t i) { return flow.groups() * i / parts * kGroup; };
            const auto on_part = [&](auto& solver) {
              use(solver, part, edge(part), edge(part + 1));
            };
            WithKernels([&](auto kernels) { kernels.WithSolver(finish.f, on_part); });
          });
        });
      });
    });
  }
};

template <typename Use>
ffi::Error WithFloat(const Any& buffer, Use use) {
  return buffer.element_type() == ffi::F32 ? use(float{}) : use(double{});
}

ffi::Error Forward(ffi::ThreadPool pool, Settings settings, Any z, Any log_weights, Any needed,
                   Any noise, ffi::Result<Any> out, ffi::Result<Any> saved) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const Flows<T> all(settings, z, log_weights, needed, noise, pool);
    const Flow<T>& f = all.flow;
    return all.ForEachMember(pool, [&](int64_t b, Finish<T>& finish, auto solve) {
      T* own = saved->typed_data<T>() + b * f.saved_size();
      solve([&](auto& solver, int64_t, int64_t begin, int64_t end) {
        solver.Forward(begin, end, own);
      });
      finish.Forward(own, out->typed_data<T>() + b * f.n * f.d);
    });
  });
}

ffi::Error Backward(ffi::ThreadPool pool, Settings settings, Any z, Any log_weights, Any needed,
                    Any noise, Any saved, Any d_out, ffi::Result<Any> d_z,
                    ffi::Result<Any> d_log_weights, ffi::Result<Any> d_needed) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const Flows<T> all(settings, z, log_weights, needed, noise, pool);
    const Flow<T>& f = all.flow;
    return all.ForEachMember(pool, [&](int64_t b, Finish<T>& finish, auto solve) {
      const T* own = saved.typed_data<T>() + b * f.saved_size();
      const int64_t size = f.n * (f.d + 1);
      std::vector<T> d_rows(f.n * f.columns()), shares(all.parts * size);
      finish.Backward(own, d_out.typed_data<T>() + b * f.n * f.d, d_rows.data());
      solve([&](auto& solver, int64_t part, int64_t begin, int64_t end) {
        solver.Backward(begin, end, own, d_rows.data(), &shares[part * size]);
      });
      // In a fixed order, so that the result does not depend on which thread was first.
      for (int64_t part = 1; part < all.parts; ++part) {
        for (int64_t i = 0; i < size; ++i) shares[i] += shares[part * size + i];
      }
      finish.Collect(shares.data(), d_z->typed_data<T>() + b * f.n * f.d,
                     d_log_weights->typed_data<T>() + b * f.n, d_needed->typed_data<T>() + b);
    });
  });
}

ffi::Error Threefry(ffi::ThreadPool pool, int64_t count, bool merged, ffi::Buffer<ffi::U32> keys,
                    ffi::Buffer<ffi::U32> firsts, ffi::ResultBuffer<ffi::U32> out) {
  const int64_t blocks = firsts.element_count() * count, tasks = ThreadsFor(6.0 * blocks, pool);
  RunTasks(tasks, tasks, pool, [&](int64_t task) {
    WithKernels([&](auto kernels) {
      kernels.threefry(keys.typed_data(), firsts.typed_data(), count, blocks * task / tasks,
                       blocks * (task + 1) / tasks, merged, out->typed_data());
    });
  });
  return ffi::Error::Success();
}

ffi::Error SortDistinct(ffi::ThreadPool pool, ffi::Buffer<ffi::S32> values,
                        ffi::ResultBuffer<ffi::S32> out) {
  const int64_t n = Axis(values, 1), rows = values.element_count() / n;
  RunTasks(rows, ThreadsFor(rows * n * n / 8.0, pool), pool, [&](int64_t row) {
    WithKernels([&](auto kernels) {
      kernels.sort_distinct(values.typed_data() + row * n, n, out->typed_data() + row * n);
    });
  });
  return ffi::Error::Success();
}

using Keys = ffi::Buffer<ffi::U32>;
using Reals = ffi::Buffer<ffi::F32>;
using Counts = ffi::Buffer<ffi::S32>;

// Each key draws an equal run of the elements, by the sampler that `choose` picks.
template <typename Choose, typename Out, typename... Buffers>
ffi::Error Sample(ffi::ThreadPool& pool, Choose choose, Keys keys, Out out, Buffers... given) {
  const int64_t size = out->element_count(), each = 2 * size / keys.element_count();
  const int64_t tasks = ThreadsFor(40.0 * size, pool);
  RunTasks(tasks, tasks, pool, [&](int64_t task) {
    WithKernels([&](auto kernels) {
      choose(kernels)(keys.typed_data(), each, size * task / tasks, size * (task + 1) / tasks,
                      out->typed_data(), given.typed_data()...);
    });
  });
  return ffi::Error::Success();
}

ffi::Error Poisson(ffi::ThreadPool pool, Keys keys, Reals rate, ffi::Result<Counts> out) {
  const auto choose = [](auto kernels) { return kernels.poisson; };
  return Sample(pool, choose, keys, out, rate);
}

ffi::Error Binomial(ffi::ThreadPool pool, Keys keys, Counts count, Reals p, Reals q,
                    ffi::Result<Counts> out) {
  const auto choose = [](auto kernels) { return kernels.binomial; };
  return Sample(pool, choose, keys, out, count, p, q);
}

ffi::Error Gamma(ffi::ThreadPool pool, Keys keys, Reals d, ffi::Result<Reals> out) {
  const auto choose = [](auto kernels) { return kernels.gamma; };
  return Sample(pool, choose, keys, out, d);
}

ffi::Error GammaSlope(Reals a, Reals x, Reals excess, ffi::Result<Reals> out) {
  WithKernels([&](auto kernels) {
    kernels.gamma_slopes(a.typed_data(), x.typed_data(), excess.typed_data(), a.element_count(),
                         out->typed_data());
  });
  return ffi::Error::Success();
}

auto Bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }

auto BindFlow() { return Bind().Attrs<Settings>().Arg<Any>().Arg<Any>().Arg<Any>().Arg<Any>(); }

}  // namespace

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(Settings, StructMember<Numbers>("table"),
                                      StructMember<Numbers>("alphas"),
                                      StructMember<Numbers>("variances"),
                                      StructMember<Numbers>("blur"));

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_flow, Forward, BindFlow().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_flow_reverse, Backward,
                              BindFlow().Arg<Any>().Arg<Any>().Ret<Any>().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_threefry, Threefry,
                              Bind()
                                  .Attr<int64_t>("count")
                                  .Attr<bool>("merged")
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Ret<ffi::Buffer<ffi::U32>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_sort_distinct, SortDistinct,
                              Bind().Arg<ffi::Buffer<ffi::S32>>().Ret<ffi::Buffer<ffi::S32>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_poisson, Poisson, Bind().Arg<Keys>().Arg<Reals>().Ret<Counts>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    dsmc_binomial, Binomial,
    Bind().Arg<Keys>().Arg<Counts>().Arg<Reals>().Arg<Reals>().Ret<Counts>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_gamma, Gamma, Bind().Arg<Keys>().Arg<Reals>().Ret<Reals>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_gamma_slope, GammaSlope,
                              ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Arg<Reals>().Ret<Reals>());

extern "C" int64_t dsmc_source_digest() { return DSMC_SOURCE_DIGEST; }

// Turns to the best instruction set, up to `most`, that this CPU has, and returns it.
extern "C" int dsmc_select_instruction_set(int most) {
  return instruction_set = std::min(BestInstructionSet(), most);
}

#pragma GCC visibility pop
