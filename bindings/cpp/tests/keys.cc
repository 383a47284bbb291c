// Keyed conditions give the answer that the types of the key and the target give.
#include <atomic>
#include <cmath>
#include <limits>
#include <optional>
#include <string>
#include <thread>
#include <whenlock.hpp>

#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;
using whenlock::at_least;
using whenlock::at_most;
using whenlock::equal;
using whenlock::not_equal;

static const auto itself = [](const auto &state) { return state; };

// Which relations hold between a key and a target.
static std::string relations(bool is_at_most, bool is_equal, bool is_at_least) {
    return is_at_most && is_equal && is_at_least    ? "equal"
           : is_equal || (is_at_most && is_at_least) ? "inconsistent"
           : is_at_most                             ? "below"
           : is_at_least                            ? "above"
                                                    : "unordered";
}

template <class State, class Target>
static std::string standing(State state, const Target &target) {
    whenlock::region<State> region(state);
    auto holds = [&](auto condition) {
        auto status = region.when(condition, whenlock::only_if).status();
        CHECK(status == WHENLOCK_OK || status == WHENLOCK_GUARD_FALSE);
        return status == WHENLOCK_OK;
    };
    CHECK(holds(not_equal(itself, target)) != holds(equal(itself, target)));
    return relations(holds(at_most(itself, target)), holds(equal(itself, target)), holds(at_least(itself, target)));
}

static void fractions_are_kept() {
    CHECK(standing(0.25, 0.5) == "below" && standing(0.5, 0.5) == "equal" && standing(-0.25, -0.5) == "above");
    CHECK(standing(0.5, 0) == "above" && standing(-0.5, 0) == "below" && standing(2.0, 2) == "equal");
    CHECK(standing(0, 0.5) == "below" && standing(0, -0.5) == "above" && standing(2, 2.0) == "equal");
    CHECK(standing(1e300, 1e301) == "below" && standing(HUGE_VAL, 1e301) == "above" && standing(-0.0, 0.0) == "equal");
    CHECK(standing(std::nan(""), 0) == "unordered" && standing(0, std::nan("")) == "unordered");
}

static void integers_compare_by_value() {
    const uint64_t half = uint64_t{1} << 63;
    const uint64_t large[] = {0, 1, half - 2, half - 1, half, half + 1, UINT64_MAX - 1, UINT64_MAX};
    const int64_t small[] = {INT64_MIN, INT64_MIN + 1, -1, 0, 1, INT64_MAX - 1, INT64_MAX};
    auto all = [](const auto &keys, const auto &targets) {
        for (auto key : keys) {
            for (auto target : targets) {
#ifdef __SIZEOF_INT128__
                __int128_t a = key, b = target;
#else
                static_assert(std::numeric_limits<long double>::digits >= 64);
                long double a = key, b = target;
#endif
                CHECK(standing(key, target) == relations(a <= b, a == b, a >= b));
            }
        }
    };
    all(large, large), all(large, small), all(small, large), all(small, small);
    CHECK(standing(0, 1u) == "below" && standing(-1, UINT32_MAX) == "below" && standing(true, 2) == "below");

#ifdef __SIZEOF_INT128__
    const __int128_t far = __int128_t{1} << 64;
    const __int128_t wide[] = {-far - 1, -far, INT64_MIN, 0, 1, INT64_MAX, far, far + 1};
    all(wide, wide), all(wide, small), all(large, wide);
    CHECK(standing(~__uint128_t{0}, __int128_t{-1}) == "above");
#endif
}

enum class phase : uint64_t { first, second, last = UINT64_MAX };

// A lower number is a higher rank.
enum class rank { high, low };
static bool operator>=(rank a, rank b) { return int(a) <= int(b); }
static bool operator<=(rank a, rank b) { return int(a) >= int(b); }

static void enums_compare_as_declared() {
    CHECK(standing(phase::last, phase::second) == "above" && standing(phase::second, phase::last) == "below");
    CHECK(standing(phase::second, 1) == "equal" && standing(phase::second, 1.5) == "below");
    CHECK(standing(rank::high, rank::low) == "above");
}

struct colour {
    int code;
    bool operator==(const colour &other) const { return code == other.code; }
};

struct ticket {
    int64_t number;
    explicit operator int64_t() const { return number; }
};

// With an integer on one side, its operators and the built-in ones are ambiguous.
struct fixed {
    int halves;
    fixed(double value) : halves(int(2 * value)) {}
    operator int() const { return halves / 2; }
    friend bool operator==(fixed a, fixed b) { return a.halves == b.halves; }
    friend bool operator<=(fixed a, fixed b) { return a.halves <= b.halves; }
    friend bool operator>=(fixed a, fixed b) { return a.halves >= b.halves; }
};

// No operator of these takes an integer.
struct price {
    int halves;
    price(int whole) : halves(2 * whole) {}
    price(double value) : halves(int(2 * value)) {}
    explicit operator int64_t() const { return halves / 2; }
    bool operator<(price other) const { return halves < other.halves; }
};

struct weight {
    double grams;
    explicit operator int64_t() const { return int64_t(grams); }
    explicit operator double() const { return grams; }
};

struct serial {
    int64_t number;
    explicit operator int64_t() const { return number; }
    bool operator==(serial other) const { return number == other.number; }
};

template <class Number>
static void keeps_its_fraction_beside_an_integer() {
    CHECK(standing(Number{1.5}, 1) == "above" && standing(Number{1.5}, 2) == "below");
    CHECK(standing(Number{-0.5}, 0) == "below" && standing(Number{3.0}, 3) == "equal");
    CHECK(standing(1, Number{1.5}) == "below");
}

static void other_types_use_their_own_operators() {
    keeps_its_fraction_beside_an_integer<fixed>();
    keeps_its_fraction_beside_an_integer<price>();
    keeps_its_fraction_beside_an_integer<weight>();
    CHECK(standing(serial{INT64_MAX}, INT64_MAX - 1) == "above" && standing(serial{5}, 5) == "equal");
    int row[2];
    CHECK(standing(1500ms, 1s) == "above" && standing(row + 0, row + 1) == "below");
    CHECK(standing(std::string("pear"), std::string("apple")) == "above");
    CHECK(standing(std::optional<int>(), -5) == "below" && standing(ticket{3}, 3) == "equal");
    CHECK(standing(fixed(1.5), fixed(1)) == "above" && standing(ticket{1}, phase::second) == "equal");
    whenlock::region<colour> paint(colour{1});
    CHECK(paint.when(equal(itself, colour{1}), whenlock::only_if));
    CHECK(!paint.when(equal(itself, colour{2}), whenlock::only_if));
    CHECK(paint.when(not_equal(itself, colour{2}), whenlock::only_if));
    CHECK(!paint.when(not_equal(itself, colour{1}), whenlock::only_if));
}

static void a_target_is_anything_that_converts_to_an_integer() {
    struct limits {
        unsigned bits : 3;
    } limit{2};
    std::atomic<uint64_t> shared{UINT64_MAX};
    CHECK(standing(0, shared) == "below");
    whenlock::region<int> region(2);
    CHECK(region.when(equal(itself, limit.bits), whenlock::only_if));
    CHECK(region.when(at_least(itself, {}), whenlock::only_if));
    for (bool filling : {false, true}) {
        auto condition = filling ? at_most(itself, std::size_t{1}) : at_least(itself, 1);
        CHECK(bool(region.when(condition, whenlock::only_if)) != filling);
    }
}

// Has every keyed call wait until the state is `target`, and returns how many of them were indexed.
template <class State, class Condition>
static int every_call_waits_for(State target, State short_of_it, Condition condition) {
    whenlock::region<State> region;
    std::thread threads[] = {
        std::thread([&] { CHECK(*region.when(condition) == target); }),
        std::thread([&] { CHECK(*region.delegate(condition, itself) == target); }),
        std::thread([&] { CHECK(*region.read(condition) == target); }),
        std::thread([&] {
            auto held = region.enter();
            CHECK(held.wait(condition) == WHENLOCK_OK && *held == target);
        }),
    };
    int indexed = 0;
    for (int waiters = 0; waiters < 4; std::this_thread::yield()) {
        auto dump = region.dump();
        auto count = [&](const char *text) {
            int found = 0;
            for (auto at = dump.find(text); at != dump.npos; at = dump.find(text, at + 1)) found++;
            return found;
        };
        indexed = count("when key"), waiters = indexed + count("when guard");
    }
    *region.enter() = short_of_it;
    CHECK(!region.when(condition, whenlock::only_if));
    *region.enter() = target;
    for (auto &thread : threads) thread.join();
    return indexed;
}

template <class State>
static int every_call_waits_for(State target, State short_of_it) {
    return every_call_waits_for(target, short_of_it, at_least(itself, target));
}

int main() {
    alarm(120);
    fractions_are_kept();
    integers_compare_by_value();
    enums_compare_as_declared();
    other_types_use_their_own_operators();
    a_target_is_anything_that_converts_to_an_integer();
    CHECK(every_call_waits_for(0.75, 0.5) == 0);
    CHECK(every_call_waits_for<uint64_t>(UINT64_MAX, UINT64_MAX - 1) == 0);
    CHECK(every_call_waits_for<uint64_t>(8, 7) == 4);
    CHECK(every_call_waits_for(phase::second, phase::first) == 4);
    CHECK(every_call_waits_for(-3, 0, not_equal(itself, 0)) == 4);
    CHECK(every_call_waits_for(0.25, 0.0, not_equal(itself, 0)) == 0);
}
