// Every kernel, for the instruction set that the including namespace is compiled for.

#include "vectors.h"

#include "attention.h"
#include "flow.h"
#include "pairs.h"
#include "random.h"
#include "rows.h"

#include "bumps.h"
#include "elementary.h"
#include "frames.h"
#include "samplers.h"

struct Kernels {
  // Calls `use` with the dimension as a constant, which is 0 if it has no code of its own.
  template <typename T, typename Use>
  static void WithDimension(int64_t d, Use use) {
    if constexpr (sizeof(T) == 4) {
      if (d == 1) return use(std::integral_constant<int, 1>{});
      if (d == 2) return use(std::integral_constant<int, 2>{});
      if (d == 3) return use(std::integral_constant<int, 3>{});
      if (d == 4) return use(std::integral_constant<int, 4>{});
    }
    use(std::integral_constant<int, 0>{});
  }

  template <typename T, typename Use>
  static void With(const Flow<T>& flow, Use use) {
    WithDimension<T>(flow.d, [&](auto d) { use(Solver<T, decltype(d)::value>::For(flow)); });
  }

  template <typename T, typename Use>
  static void With(const Pairs<T>& pairs, Use use) {
    WithDimension<T>(pairs.d, [&](auto d) { use(PairSums<T, decltype(d)::value>(pairs)); });
  }

  template <typename T, typename Use>
  static void With(const Fit<T>& fit, Use use) {
    use(FeatureFit<T>(fit));
  }

  template <typename T, typename Use>
  static void With(const Whitened<T>& sample, Use use) {
    use(ShapeFinder<T>(sample));
  }

  static constexpr auto threefry = Threefry;
  static constexpr auto sort_distinct = SortDistinct;
  static constexpr auto normals = Normals;
  static constexpr auto poisson = Draw<Poisson, int32_t, float>;
  static constexpr auto binomial = Draw<Binomial, int32_t, int32_t, float, float>;
  static constexpr auto gamma = Draw<Gamma, float, float>;
  static constexpr auto gamma_slopes = GammaSlopes;
};
