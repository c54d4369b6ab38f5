// Every kernel, for the instruction set that the including namespace is compiled for.

#include "vectors.h"

#include "attention.h"
#include "flow.h"
#include "random.h"

#include "elementary.h"
#include "samplers.h"

struct Kernels {
  // Calls `use` with the solver for the flow's dimension.
  template <typename T, typename Use>
  static void WithSolver(const Flow<T>& flow, Use use) {
    if constexpr (sizeof(T) == 4) {
      if (flow.d == 1) return use(Solver<T, 1>::For(flow));
      if (flow.d == 2) return use(Solver<T, 2>::For(flow));
      if (flow.d == 3) return use(Solver<T, 3>::For(flow));
      if (flow.d == 4) return use(Solver<T, 4>::For(flow));
    }
    use(Solver<T, 0>::For(flow));
  }

  static constexpr auto threefry = Threefry;
  static constexpr auto sort_distinct = SortDistinct;
  static constexpr auto poisson = Draw<Poisson, int32_t, float>;
  static constexpr auto binomial = Draw<Binomial, int32_t, int32_t, float, float>;
  static constexpr auto gamma = Draw<Gamma, float, float>;
  static constexpr auto gamma_slopes = GammaSlopes;
};
