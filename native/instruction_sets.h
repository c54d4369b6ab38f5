// Compiles the kernels once for each instruction set, and chooses among them at run time.
#pragma once

// Library headers come first, so that no code which the sets share is compiled for one of them.
#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <iterator>
#include <limits>
#include <numeric>
#include <type_traits>
#include <vector>

#include "flow_problem.h"

#define PRAGMA(text) _Pragma(#text)
#define UNROLL PRAGMA(GCC unroll 20)
#define INLINE [[gnu::always_inline]] inline
#ifdef __clang__
#define HOT [[gnu::noinline]]
#else
// Interleaving the exponentials gains a quarter, and on x86 GCC does that only if asked.
#define HOT [[gnu::noinline, gnu::optimize("schedule-insns", "sched-pressure", "fp-contract=fast")]]
#endif

// A test build runs every width of vector on any CPU, as ordinary instructions.
#if defined(DSMC_EMULATE)
#define BEGIN_TARGET(set)
#define END_TARGET
#define SUPPORTS(feature) true
#elif defined(__x86_64__) && defined(__clang__)
#define BEGIN_TARGET(set) \
  PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#define SUPPORTS __builtin_cpu_supports
#elif defined(__x86_64__)
#define BEGIN_TARGET(set) PRAGMA(GCC push_options) PRAGMA(GCC target(set))
#define END_TARGET PRAGMA(GCC pop_options)
#define SUPPORTS __builtin_cpu_supports
#endif

namespace portable {
constexpr int kVectorBytes = 16;
#include "kernels.h"
}  // namespace portable

#ifdef SUPPORTS
BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr int kVectorBytes = 32;
#include "kernels.h"
}  // namespace avx2
END_TARGET

BEGIN_TARGET("avx512f,avx512dq,fma")
namespace avx512 {
constexpr int kVectorBytes = 64;
#include "kernels.h"
}  // namespace avx512
END_TARGET
#endif

// 0 is portable code, 1 is AVX2 and 2 is AVX-512.
inline std::atomic<int> instruction_set{0};

inline int BestInstructionSet() {
#ifdef SUPPORTS
  if (SUPPORTS("avx2") && SUPPORTS("fma"))
    return SUPPORTS("avx512f") && SUPPORTS("avx512dq") ? 2 : 1;
#endif
  return 0;
}

template <typename Use>
void WithKernels(Use use) {
#ifdef SUPPORTS
  if (instruction_set == 2) return use(avx512::Kernels{});
  if (instruction_set == 1) return use(avx2::Kernels{});
#endif
  use(portable::Kernels{});
}
