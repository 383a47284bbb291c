// whenlock for C++17: conditional critical regions that own their state.
//
//     whenlock::region<std::deque<job>> jobs;
//     auto held = jobs.when([](const auto &q) { return !q.empty(); });
//     job next = std::move(held->front());
//     held->pop_front();
//
// whenlock.h has the promises, and the rules for guards. No way into a single region allocates,
// except to post or to throw. This is the only header to include. It brings in its parts, which are listed at
// its end. Read whenlock_region.hpp first, or whenlock_mutex.hpp if your state already has a mutex.
//
// A call that cannot enter does not throw. It returns a `held` or a `result` that converts to false,
// and whose status() says why. Using the state or the value of one throws whenlock::error, or aborts
// under -fno-exceptions. An exception from a guard or a body reaches the caller that supplied it,
// whichever thread ran it, with the region released.
#ifndef WHENLOCK_HPP
#define WHENLOCK_HPP

#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <functional>
#include <iterator>
#include <limits>
#include <memory>
#include <new>
#include <optional>
#include <string>
#include <system_error>
#include <thread>
#include <tuple>
#include <type_traits>
#include <utility>

// Features are tested by their own macros, because MSVC's __cplusplus is 199711 by default.
#if __has_include(<version>)
#include <version>
#endif
#ifdef __cpp_lib_jthread
#include <stop_token>
#endif
#if defined __cpp_exceptions || defined _CPPUNWIND
#define WHENLOCK_THROWS
#endif

#ifdef _WIN32
// As in windows.h, whose macros this header must not force on its users.
extern "C" __declspec(dllimport) void *__stdcall RtlPcToFileHeader(void *, void **);
#elif __has_include(<dlfcn.h>)
#include <dlfcn.h>
#endif
#if defined __GLIBC__ && defined __linux__ && !defined __arm__ && __has_include(<unwind.h>)
#include <sys/syscall.h>
#include <unwind.h>
#define WHENLOCK_SEES_EXIT
#endif
#ifdef __SANITIZE_THREAD__
#define WHENLOCK_TSAN
#elif defined __has_feature
#if __has_feature(thread_sanitizer)
#define WHENLOCK_TSAN
#endif
#endif

#include "whenlock.h"

// Some layouts depend on the compiler's flags. Each set of flags has a namespace of its own for those,
// so that one program can mix them. A release that changes such a layout changes the number, and so does
// one that adds to whenlock_options, which `options` contains.
#if defined __cpp_lib_jthread && defined WHENLOCK_THROWS
#define WHENLOCK_FLAVOUR v2_stop_throw
#elif defined __cpp_lib_jthread
#define WHENLOCK_FLAVOUR v2_stop
#elif defined WHENLOCK_THROWS
#define WHENLOCK_FLAVOUR v2_throw
#else
#define WHENLOCK_FLAVOUR v2
#endif

// The other types keep their names and layouts, so that code built with different releases can share a
// region. A function whose meaning differs from the first release's has a symbol of its own, so that the
// linker cannot put one in place of the other.
#ifdef __GNUC__
#define WHENLOCK_REVISED [[gnu::abi_tag("v2")]]
#define WHENLOCK_REVISED_AGAIN [[gnu::abi_tag("v3")]]
#define WHENLOCK_SELDOM [[gnu::cold, gnu::noinline]]  // handles a failure, and would bloat its callers
#else
#define WHENLOCK_REVISED
#define WHENLOCK_REVISED_AGAIN
#define WHENLOCK_SELDOM
#endif

// Marks a function whose result may be used only while its object lives.
#if __has_cpp_attribute(clang::lifetimebound)
#define WHENLOCK_BORROWS [[clang::lifetimebound]]
#elif __has_cpp_attribute(msvc::lifetimebound)
#define WHENLOCK_BORROWS [[msvc::lifetimebound]]
#else
#define WHENLOCK_BORROWS
#endif

// GCC has no such attribute. It has to see through the call instead, in held::borrow. That is also how it
// sees that a call has no options.
#if defined __GNUC__ && !defined __clang__ && defined __OPTIMIZE__
#define WHENLOCK_SEE_THROUGH [[gnu::always_inline]]
#else
#define WHENLOCK_SEE_THROUGH
#endif

// For Clang's -Wthread-safety.
#ifdef __clang__
#define WHENLOCK_ANALYSIS(annotation) __attribute__((annotation))
#else
#define WHENLOCK_ANALYSIS(annotation)
#endif

// Each part uses only those above it.
#include "whenlock_exit.hpp"
#include "whenlock_errors.hpp"
#include "whenlock_conditions.hpp"
#include "whenlock_options.hpp"
#include "whenlock_region.hpp"
#include "whenlock_mutex.hpp"
#include "whenlock_several.hpp"
#include "whenlock_waiter.hpp"

#undef WHENLOCK_ANALYSIS
#undef WHENLOCK_BORROWS
#undef WHENLOCK_FLAVOUR
#undef WHENLOCK_REVISED
#undef WHENLOCK_REVISED_AGAIN
#undef WHENLOCK_SEES_EXIT
#undef WHENLOCK_SEE_THROUGH
#undef WHENLOCK_SELDOM
#undef WHENLOCK_THROWS
#undef WHENLOCK_TSAN

#endif
