// Every kernel, for the instruction set that the including namespace is compiled for.

#include "vectors.h"

#include "attention.h"
#include "flow.h"
#include "random.h"

struct Kernels {
  template <typename T>
  static void Forward(const Flow<T>& flow, int64_t begin, int64_t end, T* out, T* saved) {
    WithSolver(flow, [&](auto&& solver) { solver.Forward(begin, end, out, saved); });
  }

  template <typename T>
  static void Backward(const Flow<T>& flow, int64_t begin, int64_t end, const T* out,
                       const T* saved, const T* d_out, T* share) {
    WithSolver(flow, [&](auto&& solver) { solver.Backward(begin, end, out, saved, d_out, share); });
  }

  static constexpr auto threefry = Threefry;
  static constexpr auto sort_distinct = SortDistinct;
};
