// Shares tasks with XLA's own threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <thread>

#include "xla/ffi/api/ffi.h"

// Waking a thread costs about as much as this many vector instructions.
constexpr double kWorkPerThread = 5e4;

inline int64_t ThreadsFor(double work, const xla::ffi::ThreadPool& pool) {
  if (work < 2 * kWorkPerThread) return 1;
  return std::max<int64_t>(1, std::min<double>(work / kWorkPerThread, pool.num_threads()));
}

// The caller takes tasks too, and waits only for those that have started. So it cannot deadlock,
// even if it is itself the pool's last free thread.
template <typename Task>
void RunTasks(int64_t count, int64_t threads, xla::ffi::ThreadPool& pool, const Task& task) {
  if (std::min(threads, count) <= 1) {
    for (int64_t i = 0; i < count; ++i) task(i);
    return;
  }
  struct Progress {
    std::atomic<int64_t> next{0}, done{0};
    std::atomic<bool> out_of_memory{false};
  };
  // A helper that starts late outlives this call, finds nothing left, and never touches `task`.
  const auto progress = std::make_shared<Progress>();
  const auto work = [progress, count, run = &task] {
    for (int64_t i; (i = progress->next++) < count; ++progress->done) {
      try {
        (*run)(i);
      } catch (const std::bad_alloc&) {
        progress->out_of_memory = true;
      }
    }
  };
  for (int64_t i = 1; i < std::min(threads, count); ++i) pool.Schedule([work] { work(); });
  work();
  while (progress->done < count) std::this_thread::yield();
  if (progress->out_of_memory) throw std::bad_alloc();
}

template <typename Run>
xla::ffi::Error Guarded(Run run) try {
  run();
  return xla::ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {xla::ffi::ErrorCode::kResourceExhausted,
          "Out of memory in resampling. Use fewer particles, or diffusion in a BlockResampler."};
}
