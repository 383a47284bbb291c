// Results that are dropped. The comments say which lines must draw a warning.
#include <whenlock.hpp>

void drop(whenlock::region<int> &region, whenlock::held<int> &held, whenlock::mutex &mutex, whenlock::cancel_token &token) {
    std::chrono::seconds limit(1);
    auto now = std::chrono::steady_clock::now();
    held.leave();
    token.wait();
    mutex.lock_when(whenlock::always);
    mutex.await(whenlock::always);
    mutex.await(whenlock::always, whenlock::nested);
    (void)mutex.await(whenlock::always, limit);

    region.enter(limit);                              /* always */
    held.wait(whenlock::always, limit);               /* always */
    held.enter(limit);                                /* always */
    held.when(whenlock::always, limit);               /* always */
    token.wait_for(limit);                            /* always */
    token.wait_until(now);                            /* always */
    mutex.try_lock_for(limit);                        /* always */
    mutex.try_lock_shared_until(now);                 /* always */
    mutex.lock_when(whenlock::always, limit);         /* always */
    mutex.lock_shared_when(whenlock::always, token);  /* always */
    mutex.await(whenlock::always, {limit, token});    /* always */
}
