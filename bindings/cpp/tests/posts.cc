// Posts, a draining close, ordered choices and enter-if arms. With an argument, it does what must abort.
#include <mutex>
#include <whenlock.hpp>

#include <unistd.h>

#include "scenarios.h"

using whenlock::arm;
using number = whenlock::region<int>;

static const auto is_positive = [](int n) { return n > 0; };
static const auto take = [](int &n) { n--; };

struct lease {
    number &permits;
    explicit lease(number &of) : permits(of) { --*permits.when(is_positive); }
    ~lease() {
        permits.post([one = std::make_unique<int>(1)](int &n) { n += *one; });
    }
};

static void leases_return_themselves() {
    number permits(2);
    std::vector<std::thread> threads(4);
    for (auto &thread : threads) {
        thread = std::thread([&] {
            for (int i = 0; i < 200; i++) lease{permits}, std::this_thread::yield();
        });
    }
    for (auto &thread : threads) thread.join();
    std::optional<lease> last(permits);
    auto inside = permits.enter();
    permits.close(), last.reset();
    CHECK(*inside == 1 && inside.leave() == WHENLOCK_OK);
    permits.post([](int &n) { CHECK(n == 2); });
}

static void a_mutex_runs_a_post_as_it_is_unlocked_and_destroys_the_body() {
    whenlock::mutex mutex;
    auto count = std::make_shared<int>();
    std::unique_lock lock(mutex);
    mutex.post([&mutex, count] { mutex.assert_held(), ++*count; });
    CHECK(*count == 0 && count.use_count() == 2);
    lock.unlock();
    CHECK(*count == 1 && count.use_count() == 1);
}

static void choices_go_in_order_and_drain() {
    number urgent(3), normal(3);
    urgent.close_and_drain(), normal.close_and_drain();
    std::tuple arms{arm{urgent, is_positive, take}, arm{normal, is_positive, take}};
    for (std::size_t i = 0; i < 6; i++) CHECK(whenlock::choose(arms, whenlock::ordered)->index == i / 3);
    CHECK(whenlock::choose(arms).status() == WHENLOCK_CLOSED);
    std::pair taking{is_positive, take};
    for (int i = 0; i < 9; i++) CHECK(*number(1).choose(std::tuple{taking, taking}, whenlock::ordered) == 0);
}

static void enter_if_arms_drop_out() {
    number first, second;
    arm keyed{second, whenlock::at_least([](int n) { return n; }, 1), take};
    std::tuple arms{arm{first, is_positive, take}.only_if(), keyed.only_if()};
    CHECK(whenlock::choose(arms).status() == WHENLOCK_GUARD_FALSE);
    CHECK(whenlock::choose(std::tuple{std::get<0>(arms), keyed}, std::chrono::milliseconds(1)).status() == WHENLOCK_TIMEOUT);
    *second.enter() = 1;
    CHECK(whenlock::choose(arms)->index == 1);
}

// It is destroyed after the region, whose state a post must then leave alone.
static struct last_word {
    ~last_word();
} last_word;
static whenlock::region<std::string> logbook;
last_word::~last_word() {
    logbook.post([](std::string &) { std::abort(); });
}

int main(int count, char **arguments) {
    alarm(120);
    std::string misuse = count > 1 ? arguments[1] : "";
    if (misuse == "rem") number(0, whenlock::engine::rem).post(take);
#ifdef __cpp_exceptions
    try {
        if (misuse == "throw") number().post([](int &) { throw std::runtime_error("from a post"); });
    } catch (...) {
    }
#endif
    leases_return_themselves();
    a_mutex_runs_a_post_as_it_is_unlocked_and_destroys_the_body();
    choices_go_in_order_and_drain();
    enter_if_arms_drop_out();
}
