// Threads that last between calls. A call borrows a pool to itself, and a forked child starts
// without any.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <mutex>
#include <thread>

#include "simd.h"

#if !defined(_WIN32)
#include <pthread.h>
#endif

namespace ch {

// A round ends when its tasks are done, whoever did them: nobody waits for a worker to wake.
class Pool {
 public:
  static constexpr int kMostThreads = 1 << 10;
  using Call = void (*)(void* task, int64_t index, int rank);

  static Pool* borrow() {
    Shelf& shelf = *shelves();
    const std::lock_guard<std::mutex> lock(shelf.mutex);
    Pool* pool = shelf.first;
    if (!pool) return new Pool;
    shelf.first = pool->next_;
    return pool;
  }

  void give_back() {
    Shelf& shelf = *shelves();
    const std::lock_guard<std::mutex> lock(shelf.mutex);
    next_ = shelf.first;
    shelf.first = this;
  }

  // Returns how many of them there are, the caller included.
  int grow_to(int threads) {
    try {
      for (; size_ < threads; ++size_) std::thread([this, rank = size_] { serve(rank); }).detach();
    } catch (const std::exception&) {
      // The results do not depend on the team's size, so go on with the threads we got.
    }
    return min(size_, threads);
  }

  void run(int threads, int64_t count, Call call, void* task) {
    call_ = call;
    task_ = task;
    count_ = count;
    unfinished_ = count;
    failed_ = false;
    offer_ = count * kMostThreads + (threads - 1);
    wake(workers_);
    work(0);
    wait(caller_, [this] { return unfinished_ == 0; });
    if (failed_) std::rethrow_exception(failure_);
  }

 private:
  // Never destroyed, as detached threads use the pools until the process ends.
  struct Shelf {
    std::mutex mutex;
    Pool* first = nullptr;
  };

  struct Bed {
    std::mutex mutex;
    std::condition_variable alarm;
    std::atomic<int> sleepers{0};
  };

  static Shelf* shelves() {
    static Shelf* shelf = new Shelf;
#if !defined(_WIN32)
    [[maybe_unused]] static const int registered =
        pthread_atfork(nullptr, nullptr, [] { new (shelf) Shelf; });
#endif
    return shelf;
  }

  static bool has_task(int64_t offer, int rank) {
    return offer >= kMostThreads && rank <= offer % kMostThreads;
  }

  void serve(int rank) {
    [[maybe_unused]] const FlushSubnormals flush;
    for (;;) {
      wait(workers_, [&] { return has_task(offer_, rank); });
      work(rank);
    }
  }

  // The round's fields are read only after a claim, which keeps the round from ending.
  void work(int rank) {
    for (int64_t offer = offer_; has_task(offer, rank);) {
      if (!offer_.compare_exchange_weak(offer, offer - kMostThreads)) continue;
      try {
        if (!failed_) call_(task_, count_ - offer / kMostThreads, rank);
      } catch (...) {
        if (!failed_.exchange(true)) failure_ = std::current_exception();
      }
      if (--unfinished_ == 0) wake(caller_);
      offer = offer_;
    }
  }

  static void wake(Bed& bed) {
    if (bed.sleepers == 0) return;
    {
      const std::lock_guard<std::mutex> lock(bed.mutex);
    }
    bed.alarm.notify_all();
  }

  // The next round usually follows far sooner than a sleeper wakes. To yield instead of spinning
  // would give a whole time slice to any busy process.
  template <class Ready>
  static void wait(Bed& bed, Ready ready) {
    using Clock = std::chrono::steady_clock;
    for (const auto end = Clock::now() + std::chrono::microseconds(500); Clock::now() < end;) {
      for (int spin = 0; spin < 16; ++spin) {
        if (ready()) return;
#if defined(__SSE2__)
        _mm_pause();
#endif
      }
    }
    std::unique_lock<std::mutex> lock(bed.mutex);
    ++bed.sleepers;
    bed.alarm.wait(lock, ready);
    --bed.sleepers;
  }

  Pool* next_ = nullptr;
  int size_ = 1;
  Bed workers_, caller_;
  Call call_ = nullptr;
  void* task_ = nullptr;
  int64_t count_ = 0;
  std::exception_ptr failure_;
  std::atomic<bool> failed_{false};
  std::atomic<int64_t> unfinished_{0};
  // The unclaimed tasks and the highest rank that may claim them, in one word to agree.
  std::atomic<int64_t> offer_{0};
};

class Team {
 public:
  explicit Team(int threads) : pool_(threads > 1 ? Pool::borrow() : nullptr) {
    if (pool_) size_ = pool_->grow_to(min(threads, Pool::kMostThreads));
  }
  Team(const Team&) = delete;
  ~Team() {
    if (pool_) pool_->give_back();
  }

  int size() const { return size_; }

  // Calls task(index, rank) for each index below `count`, started in order, and waits for all.
  // Alone or not, the same compiled code runs, so the rounding is the same.
  template <class Task>
  void for_each(int64_t count, Task task) {
    if (size_ > 1 && count > 1) return pool_->run(size_, count, call<Task>, &task);
    for (int64_t index = 0; index < count; ++index) call<Task>(&task, index, 0);
  }

 private:
  template <class Task>
  static CH_OUTLINE void call(void* task, int64_t index, int rank) {
    (*static_cast<Task*>(task))(index, rank);
  }

  Pool* const pool_;
  int size_ = 1;
};

}  // namespace ch
