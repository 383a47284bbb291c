// usage: cpp_exit SCENARIO relay|rem
// Each scenario ends the process, or an object's life, while a region or a token is in use.
#include <atomic>
#include <map>
#include <optional>
#include <string>
#include <thread>
#include <vector>
#include <whenlock.hpp>

#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;

// A state that writes its output when it is destroyed, as a file does.
struct journal {
    bool is_open = true;
    ~journal() { std::puts("journal closed"), *static_cast<volatile bool *>(&is_open) = false; }
};

// It is destroyed after everything below, so a scenario can go on with those objects gone.
static struct epilogue {
    void (*run)() = [] {};
    ~epilogue() { run(); }
} epilogue;

static whenlock::engine engine;
static whenlock::region<long> counter;
static whenlock::cancel_token stop;
static std::atomic<int> step;

static whenlock::region<journal> &logbook() {
    static whenlock::region<journal> region;
    static const auto status = whenlock_init(region.native_handle(), static_cast<uint32_t>(engine));
    CHECK(status == WHENLOCK_OK);
    return region;
}

static const auto never = [](const auto &) { return false; };

template <class Happened>
static void until(Happened happened) {
    while (!happened()) std::this_thread::yield();
}

// Starts a call whose guard is false, and returns once it stands in line.
template <class Region, class Call>
static void start_waiter(Region &region, Call call) {
    std::thread(call).detach();
    until([&] { return region.dump().find("has waited") != std::string::npos; });
    CHECK(region.enter());
}

static void finish() { std::exit(7); }

static void held_by_the_exiting_thread() {
    auto first = counter.enter();
    auto second = logbook().enter();
    finish();
}

static void exit_from_a_body_on_another_thread() {
    std::thread([] { (void)logbook().delegate(whenlock::always, [](journal &) { finish(); }); }).join();
}

static void read_by_the_exiting_thread() {
    auto held = counter.read();
    finish();
}

static void held_by_another_thread() {
    std::thread([] {
        {
            auto held = logbook().enter();
            step = 1;
            until([] { return step == 2; });
            CHECK(held->is_open);
        }
        step = 3;
    }).detach();
    until([] { return step == 1; });
    epilogue.run = [] { step = 2, until([] { return step == 3; }); };
    finish();
}

static void waited_for() {
    start_waiter(logbook(), [] { (void)logbook().when(never)->is_open; });
    start_waiter(counter, [] { ++*counter.when([](long n) { return n > 0; }), step = 1; });
    epilogue.run = [] {
        ++*counter.enter();
        until([] { return step == 1; });
    };
    finish();
}

static void entered_again_and_again() {
    static auto &book = logbook();
    std::thread([] {
        for (;;) CHECK(book.enter()->is_open), step = 1;
    }).detach();
    std::thread([] {
        for (;;) ++*counter.enter();
    }).detach();
    until([] { return step == 1; });
    epilogue.run = [] {
        long seen = *counter.enter();
        CHECK(counter.when([=](long n) { return n > seen + 100; }));
    };
    finish();
}

static void entered_after_its_destructor() {
    static auto &book = logbook();
    epilogue.run = [] {
        std::thread([] { step = 1, CHECK(book.enter()->is_open); }).detach();
        until([] { return step == 1; });
    };
    finish();
}

// The last destructor stops a worker and joins it, as that of a static pool does.
static void join_at_exit(void (*turn)(whenlock::region<journal> &)) {
    static auto &book = logbook();
    static std::atomic<int> turns;
    static auto *worker = new std::thread([turn] {
        while (step == 0) turns++, turn(book);
    });
    until([] { return turns > 0; });
    epilogue.run = [] { step = 1, worker->join(); };
}

// The same, with a worker that is sure to call after the region's destructor.
static void join_late_caller(void (*call)(whenlock::region<journal> &)) {
    static auto &book = logbook();
    static auto *worker = new std::thread([call] { until([] { return step == 1; }), call(book); });
    epilogue.run = [] { step = 1, worker->join(); };
    finish();
}

static void joined_while_it_loops() {
    join_at_exit([](auto &book) { CHECK(book.enter()->is_open); });
    finish();
}

static void joined_while_it_waits() {
    join_at_exit([](auto &book) { CHECK(book.when(never).status() == WHENLOCK_CLOSED); });
    until([] { return logbook().inspect().waiting == 1; });
    finish();
}

static void joined_while_it_waits_from_inside() {
    join_at_exit([](auto &book) {
        auto held = book.enter();
        CHECK(held.wait(never) == WHENLOCK_CLOSED && !held);
    });
    until([] { return logbook().inspect().waiting == 1; });
    finish();
}

static void joined_and_tests_its_entry() {
    join_late_caller([](auto &book) { CHECK(book.enter().status() == WHENLOCK_CLOSED); });
}

static void joined_and_trusts_its_entry() {
    join_late_caller([](auto &book) {
        (void)*book.delegate(whenlock::always, [](journal &) {});
        std::abort();
    });
}

static void joined_and_catches() {
    join_late_caller([]([[maybe_unused]] auto &book) {
#ifdef __cpp_exceptions
        try {
            (void)book.enter()->is_open;
            std::abort();
        } catch (...) {
        }
#endif
    });
}

static void idle() {
    // These are destroyed in the order opposite to the one in which they are nested.
    static whenlock::region<std::vector<int>> outer, inner;
    logbook();
    if (auto held = outer.enter()) inner.enter()->push_back(1);
    epilogue.run = [] { CHECK(counter.when(never, 100ms).status() == WHENLOCK_TIMEOUT); };
    finish();
}

static void closed() {
    logbook().close();
    finish();
}

static void a_token_with_a_waiter_and_a_child() {
    start_waiter(counter, [] {
        whenlock::cancel_token child(&stop);
        CHECK(counter.when(never, child).status() == WHENLOCK_CANCELLED);
        step = 1;
    });
    epilogue.run = [] { stop.cancel(), until([] { return step == 1; }); };
    finish();
}

static void an_automatic_region() {
    std::optional<whenlock::region<journal>> region(std::in_place);
    auto held = region->enter();
    region.reset();
}

static void a_heap_region() {
    auto *region = new whenlock::region<int>(0, engine);
    start_waiter(*region, [=] { (void)region->when(never); });
    delete region;
}

static void a_static_optional_region() {
    static std::optional<whenlock::region<int>> region(std::in_place, 0, engine);
    start_waiter(*region, [] { (void)region->when(never); });
    std::thread([] { region.emplace(); }).join();
}

static void a_static_optional_token() {
    static std::optional<whenlock::cancel_token> parent(std::in_place);
    whenlock::cancel_token child(&*parent);
    parent.reset();
}

// The test looks for settings that were not freed.
static void reset_again_and_again() {
    static std::optional<whenlock::region<int>> plain;
    static std::optional<whenlock::region<std::vector<int>>> owning;
    for (int i = 0; i < 3; i++) {
        CHECK(plain.emplace(0, engine).configure({"plain"}) == WHENLOCK_OK);
        CHECK(owning.emplace(std::vector{i}, engine).configure({"owning"}) == WHENLOCK_OK);
        CHECK(owning->enter()->front() == i);
    }
    auto held = owning.emplace().enter();
    finish();
}

static void chosen_among_others() {
    start_waiter(logbook(), [] { (void)*whenlock::choose(std::tuple{whenlock::arm{logbook(), never, never}}); });
    finish();
}

static void watched_by_a_static_waiter() {
    static whenlock::waiter ready(logbook(), never);
    finish();
}

static void exit_from_a_static_waiters_guard() {
    static whenlock::waiter ready(logbook(), [](const journal &) { return step ? finish(), true : true; });
    step++;
    (void)ready.try_enter();
}

static void an_automatic_token() {
    std::optional<whenlock::cancel_token> parent(std::in_place);
    whenlock::cancel_token child(&*parent);
    parent.reset();
}

#define SCENARIO(function) {#function, function}

int main(int count, char **arguments) {
    alarm(60);
    const std::map<std::string, void (*)()> all = {
        SCENARIO(held_by_the_exiting_thread),
        SCENARIO(exit_from_a_body_on_another_thread),
        SCENARIO(read_by_the_exiting_thread),
        SCENARIO(held_by_another_thread),
        SCENARIO(waited_for),
        SCENARIO(entered_again_and_again),
        SCENARIO(entered_after_its_destructor),
        SCENARIO(joined_while_it_loops),
        SCENARIO(joined_while_it_waits),
        SCENARIO(joined_while_it_waits_from_inside),
        SCENARIO(joined_and_tests_its_entry),
        SCENARIO(joined_and_trusts_its_entry),
        SCENARIO(joined_and_catches),
        SCENARIO(chosen_among_others),
        SCENARIO(watched_by_a_static_waiter),
        SCENARIO(exit_from_a_static_waiters_guard),
        SCENARIO(idle),
        SCENARIO(closed),
        SCENARIO(a_token_with_a_waiter_and_a_child),
        SCENARIO(an_automatic_region),
        SCENARIO(a_heap_region),
        SCENARIO(an_automatic_token),
        SCENARIO(a_static_optional_region),
        SCENARIO(a_static_optional_token),
        SCENARIO(reset_again_and_again),
    };
    CHECK(count == 3);
    engine = arguments[2] == std::string("rem") ? whenlock::engine::rem : whenlock::engine::relay;
    std::puts("result");
    all.at(arguments[1])();
}
