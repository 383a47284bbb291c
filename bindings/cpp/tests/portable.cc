// The header as MSVC and windows.h present it: __cplusplus is 199711, and min and max are macros.
// The test includes the standard headers first, and sets __cplusplus after them.
#define min(a, b) (((a) < (b)) ? (a) : (b))
#define max(a, b) (((a) > (b)) ? (a) : (b))
#define near
#define far
#define small char
#define interface struct

#include <whenlock.hpp>

static_assert(__cplusplus == 199711L);

constinit whenlock::region<int> region;

int main() {
    std::stop_source source;
    source.request_stop();
    if (region.enter(source.get_token()).status() != WHENLOCK_CANCELLED) return 1;

    // Here long double is a double, as it is for MSVC. It cannot tell dates a nanosecond apart.
    static_assert(sizeof(long double) == sizeof(double));
    struct stopped_clock {
        using duration = std::chrono::nanoseconds;
        static auto now() { return std::chrono::time_point<stopped_clock>(duration(int64_t{1} << 62)); }
    };
    auto soon = stopped_clock::now() + std::chrono::nanoseconds(500);
    for (int i = 0; i < 1000; i++) {
        uint64_t before = whenlock_now();
        if (whenlock::detail::deadline(soon) < before + 500) return 2;
    }
}
