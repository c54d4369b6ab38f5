// The flow kernel's time for a pair of a point and a particle, beside its floor, on one thread.
//
//   g++ -std=c++17 -O2 -ftree-vectorize -ffp-contract=fast -Inative benchmarks/kernel.cc -o kernel
//
// The floor is the kernel's count of vector arithmetic instructions, at the rate that this CPU
// reaches on independent multiply-adds. It needs an x86 CPU with AVX2, and measures that.

#include <chrono>
#include <cstdio>
#include <random>

#include "instruction_sets.h"

constexpr int kStages = 4, kRounds = 200, kLanes = 8;

template <typename Run>
double Nanoseconds(Run run) {
  const auto start = std::chrono::steady_clock::now();
  run();
  return std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - start).count();
}

// 12,000 of them.
[[gnu::noinline]] void MultiplyAdds() {
  asm volatile("vzeroall" ::: "memory");
  for (int i = 0; i < 1000; ++i) {
    asm volatile(".irp r,0,1,2,3,4,5,6,7,8,9,10,11\nvfmadd231ps %ymm14, %ymm15, %ymm\\r\n.endr");
  }
  asm volatile("vzeroupper");
}

void Measure(int64_t n, int64_t d) {
  const double alphas[] = {0.3, 0.5, 0.7, 0.8}, variances[] = {0.91, 0.75, 0.51, 0.36};
  double table[kStages + 1][kStages + 1] = {};
  for (int row = 0; row <= kStages; ++row) table[row][row] = 0.2, table[row][0] = 0.9;
  std::mt19937 generator(0);
  std::normal_distribution<float> normal;
  std::vector<float> z(n * d), noise(n * d), log_weights(n, -std::log(n)), shares(n * (d + 1));
  for (int64_t i = 0; i < n * d; ++i) z[i] = normal(generator), noise[i] = normal(generator);
  const Flow<float> flow{n,           d,      1,         kStages,  false,
                         table[0],    alphas, variances, z.data(), log_weights.data(),
                         noise.data()};
  std::vector<float> saved(flow.saved_size());

  // The least of many rounds, since a busy neighbour can only add time.
  double instruction = INFINITY, forward = INFINITY, reverse = INFINITY;
  for (int round = 0; round < kRounds; ++round) {
    instruction = std::min(instruction, Nanoseconds(MultiplyAdds) / 12000);
    const auto least = [&](double& best, auto use) {
      const auto run = [&] { avx2::Kernels::WithSolver(flow, use); };
      best = std::min(best, Nanoseconds(run) / (n * n * kStages));
    };
    least(forward, [&](auto& solver) { solver.Forward(0, n, saved.data()); });
    least(reverse,
          [&](auto& solver) { solver.Backward(0, n, saved.data(), noise.data(), shares.data()); });
  }
  // benchmarks/README.md has the counts.
  const double floors[] = {(2 * d + 11) * instruction / kLanes,
                           (5 * d + 12.5) * instruction / kLanes};
  std::printf("| %ld | %ld | %.2f | %.2f | %.2f | %.2f |\n", n, d, forward, forward / floors[0],
              reverse, reverse / floors[1]);
}

int main() {
  if (BestInstructionSet() < 1) return std::puts("This CPU lacks AVX2."), 1;
  std::puts("| N | d | Forward, ns | Over the floor | Reverse, ns | Over the floor |");
  for (auto [n, d] : {std::pair{64, 1}, {512, 1}, {256, 4}, {64, 8}, {1024, 8}, {256, 32}})
    Measure(n, d);
}
