// dsmc's CPU kernels, as handlers for `jax.ffi`. Each has a twin in JAX that defines it, and takes
// any number of leading batch axes. dsmc/_native/ loads and calls them.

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

// A batch of flows, each split into parts that run as separate tasks.
template <typename T>
struct Flows {
  Flow<T> flow;
  int64_t batch, threads, parts;

  Flows(Any z, Any log_weights, Any start, Any table, Any kicks, const ffi::ThreadPool& pool) {
    flow = {Axis(z, 2),
            Axis(z, 1),
            Axis(table, 3),
            Axis(kicks, 3),
            z.typed_data<T>(),
            log_weights.typed_data<T>(),
            start.typed_data<T>(),
            table.typed_data<T>(),
            kicks.typed_data<T>()};
    batch = log_weights.element_count() / flow.n;
    const double vectors = 2.0 * batch * flow.groups() * flow.n * flow.stages;
    threads = ThreadsFor(vectors * (3 * flow.d + 10), pool);
    parts = batch >= threads ? 1 : std::min(2 * threads, flow.groups());
  }

  // Calls `run(member, solve)` for each member. `solve(use)` then calls
  // `use(solver, part, begin, end)` for each part, which has the points from `begin` to `end`.
  template <typename Run>
  ffi::Error ForEachMember(ffi::ThreadPool& pool, Run run) const {
    return Guarded([&] {
      RunTasks(batch, parts == 1 ? threads : 1, pool, [&](int64_t member) {
        run(member, [&](auto use) {
          RunTasks(parts, threads, pool, [&](int64_t part) {
            const auto edge = [&](int64_t i) { return flow.groups() * i / parts * kGroup; };
            const auto on_part = [&](auto& solver) {
              use(solver, part, edge(part), edge(part + 1));
            };
            WithKernels([&](auto kernels) { kernels.With(flow.member(member), on_part); });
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

ffi::Error Forward(ffi::ThreadPool pool, Any z, Any log_weights, Any start, Any table, Any kicks,
                   ffi::Result<Any> out, ffi::Result<Any> saved) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const Flows<T> all(z, log_weights, start, table, kicks, pool);
    const Flow<T>& f = all.flow;
    return all.ForEachMember(pool, [&](int64_t b, auto solve) {
      solve([&](auto& solver, int64_t, int64_t begin, int64_t end) {
        solver.Forward(begin, end, out->typed_data<T>() + b * f.n * f.d,
                       saved->typed_data<T>() + b * f.saved_size());
      });
    });
  });
}

ffi::Error Backward(ffi::ThreadPool pool, Any z, Any log_weights, Any start, Any table, Any kicks,
                    Any saved, Any d_out, ffi::Result<Any> d_z, ffi::Result<Any> d_log_weights,
                    ffi::Result<Any> d_start, ffi::Result<Any> d_table) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const Flows<T> all(z, log_weights, start, table, kicks, pool);
    const Flow<T>& f = all.flow;
    return all.ForEachMember(pool, [&](int64_t b, auto solve) {
      const int64_t cloud = f.n * f.d, size = cloud + f.n + f.table_size();
      std::vector<T> shares(all.parts * size);
      solve([&](auto& solver, int64_t part, int64_t begin, int64_t end) {
        solver.Backward(begin, end, saved.typed_data<T>() + b * f.saved_size(),
                        d_out.typed_data<T>() + b * cloud, d_start->typed_data<T>() + b * cloud,
                        &shares[part * size]);
      });
      // In a fixed order, so that the result does not depend on which thread was first.
      for (int64_t part = 1; part < all.parts; ++part) {
        for (int64_t i = 0; i < size; ++i) shares[i] += shares[part * size + i];
      }
      std::copy_n(&shares[0], cloud, d_z->typed_data<T>() + b * cloud);
      std::copy_n(&shares[cloud], f.n, d_log_weights->typed_data<T>() + b * f.n);
      std::copy_n(&shares[cloud + f.n], f.table_size(),
                  d_table->typed_data<T>() + b * f.table_size());
    });
  });
}

// Calls `use(sums, member, row)` for each member and rate. The rows are those of the result.
template <typename T, typename Use>
ffi::Error ForEachRate(ffi::ThreadPool& pool, Numbers rates, Any z, Any weights, Use use) {
  const int64_t n = Axis(z, 2), d = Axis(z, 1), batch = weights.element_count() / n;
  const double vectors = batch * rates.size() * n * n / 32.0;
  return Guarded([&] {
    RunTasks(batch, ThreadsFor(vectors * (d * d + 12), pool), pool, [&](int64_t b) {
      for (size_t s = 0; s < rates.size(); ++s) {
        const Pairs<T> pairs{n, d, z.typed_data<T>() + b * n * d, weights.typed_data<T>() + b * n,
                             rates[s]};
        const auto on_sums = [&](auto sums) { use(sums, b, b * rates.size() + s); };
        WithKernels([&](auto kernels) { kernels.With(pairs, on_sums); });
      }
    });
  });
}

ffi::Error PairsForward(ffi::ThreadPool pool, Numbers rates, Any z, Any weights,
                        ffi::Result<Any> out) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    return ForEachRate<T>(pool, rates, z, weights, [&](auto& sums, int64_t, int64_t row) {
      sums.Forward(out->typed_data<T>() + row * Axis(*out, 1));
    });
  });
}

ffi::Error PairsBackward(ffi::ThreadPool pool, Numbers rates, Any z, Any weights, Any d_out,
                         ffi::Result<Any> d_z, ffi::Result<Any> d_weights) {
  return WithFloat(z, [&](auto zero) {
    using T = decltype(zero);
    const int64_t n = Axis(z, 2), d = Axis(z, 1);
    std::fill_n(d_z->typed_data<T>(), z.element_count(), zero);
    std::fill_n(d_weights->typed_data<T>(), weights.element_count(), zero);
    return ForEachRate<T>(pool, rates, z, weights, [&](auto& sums, int64_t b, int64_t row) {
      sums.Backward(d_out.typed_data<T>() + row * Axis(d_out, 1), d_z->typed_data<T>() + b * n * d,
                    d_weights->typed_data<T>() + b * n);
    });
  });
}

// The member of a batch of `count` equal parts of a buffer.
template <typename T>
T* Member(const Any& buffer, int64_t member, int64_t count) {
  return buffer.typed_data<T>() + buffer.element_count() / count * member;
}

ffi::Error FitBackward(ffi::ThreadPool pool, int64_t bumps, Any u, Any roots, Any stretch,
                       Any points, Any ridges, Any d_out, ffi::Result<Any> d_changes) {
  const int64_t n = Axis(roots, 1), batch = roots.element_count() / n;
  return WithFloat(u, [&](auto zero) {
    return Guarded([&] {
      RunTasks(
          batch, ThreadsFor(batch * (n / 8.0 + 99) * bumps * bumps, pool), pool, [&](int64_t b) {
            const auto own = [&](const Any& x) { return Member<decltype(zero)>(x, b, batch); };
            const Fit<decltype(zero)> fit{
                n,      Axis(u, 2), Axis(d_out, 2) - 1, Axis(points, 1), bumps,
                own(u), own(roots), own(stretch),       own(points),     own(ridges)};
            const auto run = [&](auto&& kernel) { kernel.Backward(own(d_out), own(*d_changes)); };
            WithKernels([&](auto kernels) { kernels.With(fit, run); });
          });
    });
  });
}

ffi::Error Shape(ffi::ThreadPool pool, Any z, Any weights, Any colour, ffi::Result<Any> leading,
                 ffi::Result<Any> roughness, ffi::Result<Any> moments) {
  const int64_t n = Axis(weights, 1), k = Axis(colour, 1), batch = weights.element_count() / n;
  return WithFloat(z, [&](auto zero) {
    return Guarded([&] {
      RunTasks(batch, ThreadsFor(batch * (20.0 * n + 999) * k, pool), pool, [&](int64_t b) {
        const auto own = [&](const Any& x) { return Member<decltype(zero)>(x, b, batch); };
        const Whitened<decltype(zero)> sample{n, Axis(z, 2), k, own(z), own(weights), own(colour)};
        const auto run = [&](auto&& kernel) {
          kernel.Find(Axis(*leading, 2), own(*leading), own(*roughness), own(*moments));
        };
        WithKernels([&](auto kernels) { kernels.With(sample, run); });
      });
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

ffi::Error Normal(Keys bits, ffi::Result<Reals> out) {
  WithKernels([&](auto kernels) {
    kernels.normals(bits.typed_data(), bits.element_count(), out->typed_data());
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

auto BindFlow() { return Bind().Arg<Any>().Arg<Any>().Arg<Any>().Arg<Any>().Arg<Any>(); }

auto BindPairs() { return Bind().Attr<Numbers>("rates").Arg<Any>().Arg<Any>(); }

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_flow, Forward, BindFlow().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    dsmc_flow_reverse, Backward,
    BindFlow().Arg<Any>().Arg<Any>().Ret<Any>().Ret<Any>().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_pairs, PairsForward, BindPairs().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_pairs_reverse, PairsBackward,
                              BindPairs().Arg<Any>().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_fit_reverse, FitBackward,
                              Bind()
                                  .Attr<int64_t>("bumps")
                                  .Arg<Any>()
                                  .Arg<Any>()
                                  .Arg<Any>()
                                  .Arg<Any>()
                                  .Arg<Any>()
                                  .Arg<Any>()
                                  .Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    dsmc_shape, Shape, Bind().Arg<Any>().Arg<Any>().Arg<Any>().Ret<Any>().Ret<Any>().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_threefry, Threefry,
                              Bind()
                                  .Attr<int64_t>("count")
                                  .Attr<bool>("merged")
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Ret<ffi::Buffer<ffi::U32>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_sort_distinct, SortDistinct,
                              Bind().Arg<ffi::Buffer<ffi::S32>>().Ret<ffi::Buffer<ffi::S32>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(dsmc_normal, Normal, ffi::Ffi::Bind().Arg<Keys>().Ret<Reals>());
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
