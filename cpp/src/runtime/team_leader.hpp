// Parallel regions start from a thread of our own, never from the caller's.
//
// GNU OpenMP keeps a team's threads with the thread that started it. A child of fork() inherits
// that record but not the threads, and waits for them for ever. The caller's thread may carry such
// a record from any library, even from before this one was loaded; a new thread cannot. Under
// OMP_PROC_BIND the runtime also pins the thread that starts a team, and the processes that this
// thread started later would all share its core.
#pragma once

#include <functional>

#ifdef _OPENMP
#include <omp.h>
#endif

// LLVM's runtime copes with a fork by itself.
#if defined(_OPENMP) && !defined(KMP_VERSION_MAJOR)
#include <pthread.h>

#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>

namespace leastbias::detail {

class TeamLeader {
  public:
    TeamLeader() : thread_([this] { serve(); }) {}
    TeamLeader(const TeamLeader&) = delete;
    TeamLeader& operator=(const TeamLeader&) = delete;

    ~TeamLeader() {
        run([this] {
            omp_pause_resource_all(omp_pause_hard);
            dismissed_ = true;
        });
        thread_.join();
    }

    void run(const std::function<void()>& region) {
        hand_over(&region);
        std::unique_lock lock(mutex_);
        changed_.wait(lock, [this] { return region_ == nullptr; });
    }

  private:
    void hand_over(const std::function<void()>* region) {
        {
            const std::lock_guard lock(mutex_);
            region_ = region;
        }
        changed_.notify_all();
    }

    void serve() {
        while (!dismissed_) {
            {
                std::unique_lock lock(mutex_);
                changed_.wait(lock, [this] { return region_ != nullptr; });
            }
            (*region_)();
            hand_over(nullptr);
        }
    }

    std::mutex mutex_;
    std::condition_variable changed_;
    const std::function<void()>* region_ = nullptr;
    bool dismissed_ = false;
    std::thread thread_; // last, since it starts at once and uses the rest
};

// Runs a parallel region, which must not throw, and waits for it.
inline void lead_team(const std::function<void()>& region) {
    if (omp_in_parallel() != 0) { // the caller's own team decides whether regions may nest
        region();
        return;
    }
    thread_local std::unique_ptr<TeamLeader> leader;
    // Only the thread that forks lives on in the child, so only its leader must be dismissed.
    [[maybe_unused]] static const int registered =
        pthread_atfork([] { leader.reset(); }, nullptr, nullptr);
    if (!leader) {
        leader = std::make_unique<TeamLeader>();
    }
    leader->run(region);
}

} // namespace leastbias::detail

#else

namespace leastbias::detail {

inline void lead_team(const std::function<void()>& region) { region(); }

} // namespace leastbias::detail

#endif
