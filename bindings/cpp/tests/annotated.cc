// A class in the manner of LevelDB's. Clang's -Wthread-safety must flag the lines that say "mistake", and no other.
#include <deque>
#include <whenlock.hpp>

#define GUARDED_BY(mutex) __attribute__((guarded_by(mutex)))
#define EXCLUSIVE_LOCKS_REQUIRED(mutex) __attribute__((exclusive_locks_required(mutex)))
#define SHARED_LOCKS_REQUIRED(mutex) __attribute__((shared_locks_required(mutex)))

using namespace std::chrono_literals;

class __attribute__((scoped_lockable)) MutexLock {
public:
    explicit MutexLock(whenlock::mutex *mutex) __attribute__((exclusive_lock_function(mutex))) : mutex_(mutex) { mutex_->lock(); }
    ~MutexLock() __attribute__((unlock_function())) { mutex_->unlock(); }

private:
    whenlock::mutex *const mutex_;
};

class Database {
public:
    void Write(int writer) {
        MutexLock lock(&mutex_);
        writers_.push_back(writer);
        mutex_.await([&]() EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return writers_.front() == writer && HasRoom(); });
        mutex_.unlock();
        mutex_.lock();
        Commit();
    }

    void Flush(whenlock::cancel_token &stop) {
        mutex_.lock_when([this] { return mutex_.assert_held(), writers_.empty(); });
        if (mutex_.await(whenlock::at_least(&sequence_, 10), {1s, stop})) Commit();
        mutex_.await(whenlock::equal([this]() SHARED_LOCKS_REQUIRED(mutex_) { return writers_.size(); }, 0));
        mutex_.unlock();
        if (!mutex_.lock_when(whenlock::always, 1s)) return;
        Commit();
        mutex_.unlock();
    }

    void Try() {
        if (mutex_.try_lock()) Commit(), mutex_.unlock();
        if (mutex_.try_lock_for(1s)) Commit(), mutex_.unlock();
        if (mutex_.try_lock_until(std::chrono::steady_clock::now())) Commit(), mutex_.unlock();
        if (mutex_.try_lock_shared()) HasRoom(), mutex_.unlock_shared();
        if (mutex_.try_lock_shared_for(1s)) HasRoom(), mutex_.unlock_shared();
        if (mutex_.try_lock_shared_until(std::chrono::steady_clock::now())) HasRoom(), mutex_.unlock_shared();
        if (mutex_.lock_shared_when(whenlock::always, 1s)) HasRoom(), mutex_.unlock_shared();
    }

    int Read() {
        mutex_.lock_shared_when([this] { return mutex_.assert_held_shared(), sequence_ > 0; });
        mutex_.await([this]() SHARED_LOCKS_REQUIRED(mutex_) { return HasRoom(); });
        int sequence = sequence_;
        mutex_.unlock_shared();
        return sequence;
    }

    void WritesWithNoLock() { sequence_++; }           /* mistake */
    void CallsWithNoLock() { Commit(); }               /* mistake */
    void AwaitsWithNoLock() { mutex_.await(whenlock::always); } /* mistake */
    void NeverUnlocks() { mutex_.lock_when(whenlock::always); } /* mistake */

    void WritesAsAReader() {
        mutex_.lock_shared();
        sequence_++; /* mistake */
        mutex_.unlock_shared();
    }

    void GoesOnAfterATimeout() {
        if (mutex_.lock_when(whenlock::always, 1s)) return mutex_.unlock();
        sequence_++; /* mistake */
    }

    void WritesInAGuard() {
        MutexLock lock(&mutex_);
        mutex_.await([this]() SHARED_LOCKS_REQUIRED(mutex_) { return ++sequence_ > 0; }); /* mistake */
    }

private:
    bool HasRoom() const SHARED_LOCKS_REQUIRED(mutex_) { return writers_.size() < 8; }
    void Commit() EXCLUSIVE_LOCKS_REQUIRED(mutex_) { sequence_++; }

    whenlock::mutex mutex_;
    std::deque<int> writers_ GUARDED_BY(mutex_);
    int sequence_ GUARDED_BY(mutex_) = 0;
};
