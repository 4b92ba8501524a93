// Threads that live for one call. Nothing outlives it, so a forked child starts clean.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "simd.h"

namespace ch {

class Team {
 public:
  explicit Team(int64_t threads) {
    workers_.reserve(threads > 1 ? threads - 1 : 0);
    try {
      for (int rank = 1; rank < threads; ++rank)
        workers_.emplace_back([this, rank] { serve(rank); });
    } catch (const std::exception&) {
      // The results do not depend on the team's size, so go on with the threads we got.
    }
  }

  ~Team() {
    dismissed_ = true;
    signal([this] { ++round_; });
    for (std::thread& worker : workers_) worker.join();
  }

  int size() const { return static_cast<int>(workers_.size()) + 1; }

  // Calls task(index, rank) for each index below `count`, started in order, and waits for all.
  template <class Task>
  void for_each(int64_t count, Task task) {
    if (workers_.empty() || count < 2) {
      for (int64_t index = 0; index < count; ++index) task(index, 0);
      return;
    }
    task_ = task;
    count_ = count;
    next_ = 0;
    busy_ = size() - 1;
    signal([this] { ++round_; });
    drain(0);
    wait([this] { return busy_ == 0; });
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  void serve(int rank) {
    [[maybe_unused]] const FlushSubnormals flush;
    for (int64_t seen = 0;; ++seen) {
      wait([&] { return round_ > seen; });
      if (dismissed_) return;
      drain(rank);
      signal([this] { --busy_; });
    }
  }

  void drain(int rank) {
    try {
      for (int64_t index; (index = next_++) < count_;) task_(index, rank);
    } catch (...) {
      next_ = count_;
      const std::lock_guard<std::mutex> lock(mutex_);
      failure_ = std::current_exception();
    }
  }

  template <class Change>
  void signal(Change change) {
    const std::lock_guard<std::mutex> lock(mutex_);
    change();
    changed_.notify_all();
  }

  // The next colour usually follows within microseconds, far sooner than a sleeper wakes.
  template <class Ready>
  void wait(Ready ready) {
    for (int spin = 0; spin < 500; ++spin) {
      if (ready()) return;
      std::this_thread::yield();
    }
    std::unique_lock<std::mutex> lock(mutex_);
    changed_.wait(lock, ready);
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::function<void(int64_t, int)> task_;
  std::exception_ptr failure_;
  int64_t count_ = 0;
  std::atomic<int64_t> round_{0}, next_{0};
  std::atomic<int> busy_{0};
  std::atomic<bool> dismissed_{false};
  std::vector<std::thread> workers_;
};

}  // namespace ch
