// Spreads tasks over XLA's threads.

#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <thread>

#include "xla/ffi/api/ffi.h"

using xla::ffi::ThreadPool;

// All threads must run one copy of a task. In a second copy the compiler may fuse other
// multiplications and additions, and a result would then depend on which thread took it.
template <typename Task>
__attribute__((noinline, noclone)) void run_task(const Task& task, long i) {
  task(i);
}

// Calls task(0) to task(count - 1), each once, in any order.
// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
template <typename Task>
void parallel_for(ThreadPool& pool, long count, const Task& task) {
  struct Progress { std::atomic<long> next{0}, done{0}; };
  auto progress = std::make_shared<Progress>();
  auto work = [progress, count, &task] {
    for (long i; (i = progress->next++) < count; ++progress->done) run_task(task, i);
  };
  for (long i = 1; i < std::min<long>(pool.num_threads(), count); ++i)
    pool.Schedule([work] { work(); });
  work();
  while (progress->done < count) std::this_thread::yield();
}
