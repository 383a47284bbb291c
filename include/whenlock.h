/*
 * whenlock: conditional critical regions.
 *
 * A region protects some state. You enter it with a guard, a predicate on that state, and run a
 * body. Nobody calls notify: every exit from the region checks who may go next.
 *
 *     whenlock_when(&region, not_empty, take_item, &job);
 *
 * Promises
 *   - Bodies on one region never overlap, and each starts with its guard true.
 *   - If no body runs and some waiter's guard is true, a body starts.
 *   - A waiter whose guard keeps becoming true gets in, however busy the region is. On
 *     WHENLOCK_REM the guard has to stay true. WHENLOCK_FAIR gives a strict order.
 *   - WHENLOCK_OK and WHENLOCK_INVARIANT mean that the body ran once, or for a post that it will.
 *     Any other status means that it did not run.
 *   - No entry changes errno or is a cancellation point, and no signal ends it early. None on a
 *     single region allocates.
 *   - The last user may free a region as soon as its own call returns.
 *
 * Your side
 *   - A guard has no side effects. It reads only the region's state, and values that stay fixed
 *     while it waits. It may run many times, and on any thread that is using the region, whose
 *     thread-locals it then sees.
 *   - Callbacks must return: no longjmp, exception, pthread_exit or cancellation out of one. Code
 *     that needs those goes between whenlock_enter and whenlock_leave.
 *   - Do not copy or move a region that is in use, or use one from a signal handler.
 *
 * Conventions
 *   - Every call on a region returns WHENLOCK_INVALID for a NULL or misaligned region, a NULL body,
 *     or options that make no sense.
 *   - Every way in returns WHENLOCK_CLOSED once the region is closed, and WHENLOCK_DEADLOCK if the
 *     calling thread is already inside, or is running one of the region's guards.
 *   - A `_for` call returns WHENLOCK_TIMEOUT after `timeout_ns` nanoseconds on the monotonic clock,
 *     even while another thread is inside. 0 is a try, and WHENLOCK_FOREVER never expires.
 *   - A `_with` call takes the rarer options. NULL options are the defaults. WHENLOCK_KEY,
 *     WHENLOCK_FIELD and WHENLOCK_UNTIL write the common ones in place.
 *   - Define WHENLOCK_WARN_UNUSED_STATUS before including this header, and the compiler warns
 *     wherever the status of a call that can time out is dropped. Some calls warn without it.
 *
 * Run a program with WHENLOCK_CHECK=1 in its environment to have likely causes of a hang reported.
 */

#ifndef WHENLOCK_H
#define WHENLOCK_H

/* Generated from bindings/c by `make header`. Do not edit. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/** The version of this header. whenlock_version gives the library's. */
#define WHENLOCK_VERSION "0.1.0"
#define WHENLOCK_VERSION_MAJOR 0
#define WHENLOCK_VERSION_MINOR 1
#define WHENLOCK_VERSION_PATCH 0

/* 32-bit x86 would otherwise put a uint64_t at any multiple of 4, and the library's are atomic. */
#ifdef _MSC_VER
#define WHENLOCK_ALIGNED(bytes) __declspec(align(bytes))
#else
#define WHENLOCK_ALIGNED(bytes) __attribute__((aligned(bytes)))
#endif

/** Initialises a whenlock_t on the default engine. So does filling it with zero bytes. */
#define WHENLOCK_INIT {{0}}

/** The timeout that never expires. */
#define WHENLOCK_FOREVER UINT64_MAX

/** Initialises a whenlock_options to the defaults. */
#define WHENLOCK_OPTIONS_INIT \
    {sizeof(whenlock_options), WHENLOCK_FOREVER, WHENLOCK_FOREVER, NULL, NULL, NULL, 0, 0, 0, NULL, NULL}

/*
 * The next three give the last argument of a `_with` call, so that the wait is one statement. What
 * they point to lasts until the end of that statement. whenlock_options explains the parameters.
 *
 *     status = whenlock_await_with(&region, NULL, NULL, WHENLOCK_FIELD(&done, WHENLOCK_AT_LEAST, 8, timeout_ns));
 */

/** Waits until `key(key_ctx)` stands in `relation` to `target`. */
#define WHENLOCK_KEY(key, key_ctx, relation, target, timeout_ns) \
    WHENLOCK_OPTIONS_(timeout_ns, WHENLOCK_FOREVER, NULL, key, key_ctx, target, relation, NULL)

/** Waits until the int64_t at `field` stands in `relation` to `target`. */
#define WHENLOCK_FIELD(field, relation, target, timeout_ns) \
    WHENLOCK_OPTIONS_(timeout_ns, WHENLOCK_FOREVER, NULL, NULL, NULL, target, relation, field)

/** Gives up at `deadline_ns`, which may be WHENLOCK_FOREVER, or with `token`, which may be NULL. */
#define WHENLOCK_UNTIL(deadline_ns, token) \
    WHENLOCK_OPTIONS_(WHENLOCK_FOREVER, deadline_ns, token, NULL, NULL, 0, 0, NULL)

/* Private. C++ has no compound literals, and converts no integers within braces. */
#ifdef __cplusplus
#define WHENLOCK_OPTIONS_(timeout, deadline, token, key, key_ctx, target, relation, field) \
    (&static_cast<const whenlock_options &>(whenlock_options{ \
        sizeof(whenlock_options), static_cast<uint64_t>(timeout), static_cast<uint64_t>(deadline), token, \
        key, key_ctx, static_cast<int64_t>(target), static_cast<uint32_t>(relation), 0, NULL, field}))
#else
#define WHENLOCK_OPTIONS_(timeout, deadline, token, key, key_ctx, target, relation, field) \
    (&(const whenlock_options){ \
        sizeof(whenlock_options), timeout, deadline, token, key, key_ctx, target, relation, 0, NULL, field})
#endif

/** Initialises a whenlock_info, ready for whenlock_inspect. */
#define WHENLOCK_INFO_INIT {sizeof(whenlock_info), NULL, 0, false, false, false, false, 0, 0, 0, NULL}

/** Initialises a whenlock_config to no settings. */
#define WHENLOCK_CONFIG_INIT {sizeof(whenlock_config), NULL, NULL, NULL, 0}

/** Initialises a whenlock_token_t with no parent and no deadline. So does filling it with zero bytes. */
#define WHENLOCK_TOKEN_INIT {{0}}

/** Initialises a whenlock_post_t. So does filling it with zero bytes. */
#define WHENLOCK_POST_INIT {{0}}

/* Private. A cast to void has to silence the warning, which rules out GCC's warn_unused_result. */
#if defined __clang__
#define WHENLOCK_MUST_USE __attribute__((__warn_unused_result__))
#elif defined __cplusplus && __cplusplus >= 201703L
#define WHENLOCK_MUST_USE [[nodiscard]]
#elif !defined __cplusplus && defined __GNUC__ && __GNUC__ >= 11
#define WHENLOCK_MUST_USE __extension__ [[__nodiscard__]]
#else
#define WHENLOCK_MUST_USE
#endif

/* Private. The first release's calls did not warn, and a build with -Werror may rely on that. */
#ifdef WHENLOCK_WARN_UNUSED_STATUS
#define WHENLOCK_MUST_USE_IF_ASKED WHENLOCK_MUST_USE
#else
#define WHENLOCK_MUST_USE_IF_ASKED
#endif

/**
 * For whenlock_config: keep the counters in whenlock_info.
 */
#define WHENLOCK_COUNTERS 16

/**
 * For whenlock_init: use Martin Rem's algorithm (EWD 629). Every guard and body runs on its own
 * thread, and waiters test before any newcomer, but every exit wakes every waiter twice.
 */
#define WHENLOCK_REM 1

/**
 * For whenlock_init: waiters whose guards are true enter strictly in order of arrival, and a newcomer
 * goes behind them. So if a body makes a waiter's guard true, the next body is that waiter's or an older
 * one's. That costs speed, and nobody starves on an ordinary region either.
 *
 * An event loop's waiter that is not tried within a second loses its turn. A blocking call on a thread
 * that may have to try that waiter goes ahead of it.
 */
#define WHENLOCK_FAIR 256

/**
 * For `relation`: wait until the key equals the target.
 */
#define WHENLOCK_EQUAL 1

/**
 * For `relation`: wait until the key is at least the target.
 */
#define WHENLOCK_AT_LEAST 2

/**
 * For `relation`: wait until the key is at most the target.
 */
#define WHENLOCK_AT_MOST 3

/**
 * For `relation`: wait until the key differs from the target.
 */
#define WHENLOCK_NOT_EQUAL 4

/**
 * For whenlock_options: enter together with other readers, none of whom may change the state.
 * Neither readers nor writers starve. A reader that enters again gets WHENLOCK_DEADLOCK, so there is
 * no upgrading. A reader's body is never delegated, and whenlock_await keeps the mode.
 */
#define WHENLOCK_READ 2

/**
 * For whenlock_options: wait for the region but not for the guard, and return WHENLOCK_GUARD_FALSE
 * if that is false.
 */
#define WHENLOCK_ONLY_IF 4

/**
 * For whenlock_options: waiters with this flag, this guard and the same `key_ctx` would all get the
 * same answer, though their contexts differ. They share one evaluation, with the oldest one's context.
 */
#define WHENLOCK_SAME_GUARD 32

/**
 * For whenlock_options: the call is meant to wait for its guard while this thread holds another
 * region, so WHENLOCK_CHECK=1 does not report that. It changes nothing else.
 */
#define WHENLOCK_NESTED 128

/**
 * For whenlock_waiter_create: promises that once the waiter is signalled, it will be tried or
 * destroyed. Such waiters are signalled one at a time, so an item costs the same however many wait.
 * One that breaks the promise holds up the region's other queued waiters until it is tried or
 * destroyed. Anybody else waits for it only as for a waiter without this flag.
 */
#define WHENLOCK_QUEUED 64

/**
 * For whenlock_choose and whenlock_choose_among: take the first arm whose guard is true, though that
 * may starve the later ones. Other calls ignore it.
 */
#define WHENLOCK_ORDERED 512

/**
 * How many regions, or arms, one call can name.
 */
#define WHENLOCK_MOST_REGIONS 1024

/**
 * For whenlock_shared_open and whenlock_shared_attach: make the region if there is none.
 */
#define WHENLOCK_CREATE 8

/**
 * How many bytes of attached memory come before the state.
 */
#define WHENLOCK_SHARED_HEADER_SIZE 128

/**
 * The result of a call.
 */
typedef enum whenlock_status {
    /**
     * Success. A body that was passed has run exactly once.
     */
    WHENLOCK_OK = 0,
    /**
     * The timeout passed first.
     */
    WHENLOCK_TIMEOUT = 1,
    /**
     * The region is closed.
     */
    WHENLOCK_CLOSED = 2,
    /**
     * The call's token was cancelled, or is past its deadline.
     */
    WHENLOCK_CANCELLED = 3,
    /**
     * The calling thread is already inside the region, so it would wait for itself.
     */
    WHENLOCK_DEADLOCK = 4,
    /**
     * The calling thread does not hold the region.
     */
    WHENLOCK_NOT_HELD = 5,
    /**
     * The region or the token is in use.
     */
    WHENLOCK_BUSY = 6,
    /**
     * An argument is NULL, unknown or out of range.
     */
    WHENLOCK_INVALID = 7,
    /**
     * With WHENLOCK_ONLY_IF: the guard was false.
     */
    WHENLOCK_GUARD_FALSE = 8,
    /**
     * The region's engine or this system cannot do that, such as read mode on WHENLOCK_REM, a shared
     * region among several, or WHENLOCK_FAIR with either. Or another PID namespace is using the shared
     * region.
     */
    WHENLOCK_UNSUPPORTED = 9,
    /**
     * The body DID run, and left the region's invariant false. The region has been left, except
     * by whenlock_await, which stays inside and does not wait.
     */
    WHENLOCK_INVARIANT = 10,
    /**
     * A process died inside a shared region, which has not been repaired.
     */
    WHENLOCK_OWNER_DIED = 11,
    /**
     * The memory is no shared region, or is truncated, of another size or of a newer format.
     */
    WHENLOCK_INCOMPATIBLE = 12,
    /**
     * A system call failed, and errno says why.
     */
    WHENLOCK_SYSTEM = 13,
    /**
     * From whenlock_waiter_enter: it cannot enter yet, and goes on waiting.
     */
    WHENLOCK_PENDING = 14,
    /**
     * Never returned. It keeps the type as wide as an int, with room for later values.
     */
    WHENLOCK_RESERVED = 2147483647,
} whenlock_status;

/**
 * An event loop's standing wish to enter a region. One thread at a time may use it.
 */
typedef struct whenlock_waiter_t whenlock_waiter_t;

/**
 * A region. Embed it by value, beside the state it protects. Its contents are private.
 */
typedef struct WHENLOCK_ALIGNED(8) whenlock_t {
    uint64_t opaque[8];
} whenlock_t;

/**
 * A guard: whether the caller may enter, given the state. NULL is always true.
 *
 * Waiters with the same guard and the same `ctx` share one evaluation. If their bodies need different
 * contexts, see `guard_ctx` in whenlock_options.
 */
typedef bool (*whenlock_guard_fn)(void *ctx);

/**
 * A body: what to do inside the region.
 */
typedef void (*whenlock_body_fn)(void *ctx);

/**
 * A cancel token: it ends any number of waits, on any number of regions, from any thread. Give it to
 * a call in whenlock_options. Its contents are private, and it must not be copied or moved.
 */
typedef struct WHENLOCK_ALIGNED(8) whenlock_token_t {
    uint64_t opaque[12];
} whenlock_token_t;

/**
 * A key: a number computed from the state, under the same rules as a guard.
 */
typedef int64_t (*whenlock_key_fn)(void *key_ctx);

/**
 * The options of a `_with` call. Start from WHENLOCK_OPTIONS_INIT, and set what you need. Zero
 * bytes are not the defaults: a timeout of 0 is a try.
 */
typedef struct whenlock_options {
    /**
     * sizeof(whenlock_options). It lets later releases add fields.
     */
    size_t size;
    /**
     * As in the `_for` calls.
     */
    uint64_t timeout_ns;
    /**
     * The same, as a time on the clock of whenlock_now. The earlier of the two counts.
     */
    uint64_t deadline_ns;
    /**
     * Ends the call with WHENLOCK_CANCELLED.
     */
    struct whenlock_token_t *token;
    /**
     * Waits until `key(key_ctx)` stands in `relation` to `target`. The call's guard must be NULL.
     *
     * A leaver tests every distinct guard. Waiters with the same `key` and `key_ctx` are indexed
     * instead: the leaver evaluates the key once, and finds an eligible waiter in O(log n).
     */
    whenlock_key_fn key;
    /**
     * The key's argument. With WHENLOCK_SAME_GUARD it is only compared, and may stay NULL.
     */
    void *key_ctx;
    /**
     * What the key is compared with.
     */
    int64_t target;
    /**
     * WHENLOCK_EQUAL, WHENLOCK_NOT_EQUAL, WHENLOCK_AT_LEAST or WHENLOCK_AT_MOST with a key or a
     * field, and 0 without.
     */
    uint32_t relation;
    /**
     * Any of WHENLOCK_READ, WHENLOCK_ONLY_IF, WHENLOCK_SAME_GUARD, WHENLOCK_NESTED,
     * WHENLOCK_QUEUED and WHENLOCK_ORDERED.
     */
    uint32_t flags;
    /**
     * The guard's argument, if it is not the call's `ctx`. Give all the workers of a pool the same
     * one, and a leaver tests their guard once, whatever their bodies need. It must be NULL if the
     * guard is.
     */
    void *guard_ctx;
    /**
     * In place of `key`: the key is just this integer, which is part of the region's state. Any
     * leaver reads it with no callback, in whatever language.
     *
     * On a shared region it must lie within the state, at a multiple of 8 bytes. An exit then wakes
     * only a waiter that can go, where with a guard or a key it wakes them all.
     */
    const int64_t *field;
} whenlock_options;

/**
 * One alternative of whenlock_choose.
 */
typedef struct whenlock_arm {
    /**
     * NULL is always true.
     */
    whenlock_guard_fn guard;
    /**
     * It runs on the calling thread.
     */
    whenlock_body_fn body;
    /**
     * The argument of both.
     */
    void *ctx;
} whenlock_arm;

/**
 * A region's optional settings. Start from WHENLOCK_CONFIG_INIT, and set what you need.
 */
typedef struct whenlock_config {
    /**
     * sizeof(whenlock_config). It lets later releases add fields.
     */
    size_t size;
    /**
     * For dumps, and for the reports of WHENLOCK_CHECK=1. It is copied.
     */
    const char *name;
    /**
     * Called inside the region whenever a writer's body ends or awaits, under the rules for a guard.
     * If it is false, the call that supplied the body returns WHENLOCK_INVARIANT.
     */
    whenlock_guard_fn invariant;
    /**
     * The invariant's argument.
     */
    void *invariant_ctx;
    /**
     * 0 or WHENLOCK_COUNTERS.
     */
    uint64_t flags;
} whenlock_config;

/**
 * What whenlock_inspect saw. Start from WHENLOCK_INFO_INIT.
 */
typedef struct whenlock_info {
    /**
     * sizeof(whenlock_info). It lets later releases add fields.
     */
    size_t size;
    /**
     * "relay", "rem" or "shared". The string is static.
     */
    const char *engine;
    /**
     * How many calls of this process stand in line.
     */
    uint32_t waiting;
    /**
     * Somebody is inside.
     */
    bool held;
    /**
     * The calling thread is inside. Other threads cannot change this, or the next.
     */
    bool held_by_me;
    /**
     * The calling thread is inside in read mode.
     */
    bool read_by_me;
    /**
     * whenlock_close has been called.
     */
    bool closed;
    /**
     * With WHENLOCK_COUNTERS: bodies started.
     */
    uint64_t entries;
    /**
     * With WHENLOCK_COUNTERS: times that a call stood in line, to sleep until it is woken.
     */
    uint64_t sleeps;
    /**
     * With WHENLOCK_COUNTERS: evaluations of guards and keys.
     */
    uint64_t guard_calls;
    /**
     * The configured name, or NULL. It lasts until whenlock_destroy.
     */
    const char *name;
} whenlock_info;

/**
 * Room for one call of whenlock_post. Start it as WHENLOCK_POST_INIT or as zero bytes. Its contents
 * are private, and it needs no destroying.
 */
typedef struct WHENLOCK_ALIGNED(8) whenlock_post_t {
    uint64_t opaque[12];
} whenlock_post_t;

/**
 * One alternative of whenlock_choose_among.
 */
typedef struct whenlock_region_arm {
    /**
     * Several arms may have the same one.
     */
    struct whenlock_t *region;
    /**
     * NULL is always true.
     */
    whenlock_guard_fn guard;
    /**
     * It runs on the calling thread.
     */
    whenlock_body_fn body;
    /**
     * The argument of both.
     */
    void *ctx;
    /**
     * NULL, or options that give the arm a key, a field, a `guard_ctx`, WHENLOCK_SAME_GUARD or
     * WHENLOCK_ONLY_IF. Time limits, tokens and other flags belong to the whole call.
     */
    const struct whenlock_options *options;
} whenlock_region_arm;

/**
 * Says that it is worth calling whenlock_waiter_enter. Any thread that uses the region or the token
 * may call it, even from within a call on the waiter. So it should only hand the news to the loop, as
 * `uv_async_send` does.
 */
typedef void (*whenlock_wake_fn)(void *wake_ctx);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Waits until `guard(ctx)` is true, runs `body(ctx)` inside the region, and leaves. The body always
 * runs on the calling thread.
 */
enum whenlock_status whenlock_when(struct whenlock_t *region,
                                   whenlock_guard_fn guard,
                                   whenlock_body_fn body,
                                   void *ctx);

/**
 * whenlock_when with a timeout.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_when_for(struct whenlock_t *region,
                                       whenlock_guard_fn guard,
                                       whenlock_body_fn body,
                                       void *ctx,
                                       uint64_t timeout_ns);

/**
 * whenlock_when with options.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_when_with(struct whenlock_t *region,
                                        whenlock_guard_fn guard,
                                        whenlock_body_fn body,
                                        void *ctx,
                                        const struct whenlock_options *options);

/**
 * Like whenlock_when, but if the call has to wait, the thread that makes the guard true may run the
 * body for it. That saves a context switch, and is the fastest form under contention.
 *
 * So the body must be short, must not block, and must use nothing thread-local. It may not call
 * whenlock_await. On WHENLOCK_REM it always runs on the calling thread.
 */
enum whenlock_status whenlock_delegate(struct whenlock_t *region,
                                       whenlock_guard_fn guard,
                                       whenlock_body_fn body,
                                       void *ctx);

/**
 * whenlock_delegate with a timeout. A body that has started is waited for.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_delegate_for(struct whenlock_t *region,
                                           whenlock_guard_fn guard,
                                           whenlock_body_fn body,
                                           void *ctx,
                                           uint64_t timeout_ns);

/**
 * whenlock_delegate with options.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_delegate_with(struct whenlock_t *region,
                                            whenlock_guard_fn guard,
                                            whenlock_body_fn body,
                                            void *ctx,
                                            const struct whenlock_options *options);

/**
 * Waits until `guard(ctx)` is true, and returns inside the region. After WHENLOCK_OK, the same thread
 * must call whenlock_leave.
 *
 * If a thread exits without leaving, the region stays held. A later thread that the system gives the
 * same identity counts as its holder.
 */
enum whenlock_status whenlock_enter(struct whenlock_t *region,
                                    whenlock_guard_fn guard,
                                    void *ctx);

/**
 * whenlock_enter with a timeout.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_enter_for(struct whenlock_t *region,
                                        whenlock_guard_fn guard,
                                        void *ctx,
                                        uint64_t timeout_ns);

/**
 * whenlock_enter with options.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_enter_with(struct whenlock_t *region,
                                         whenlock_guard_fn guard,
                                         void *ctx,
                                         const struct whenlock_options *options);

/**
 * From inside: steps out of the region until `guard(ctx)` is true, and comes back in. Others may
 * change the state meanwhile.
 *
 * IT ALWAYS COMES BACK HOLDING THE REGION, with WHENLOCK_TIMEOUT and WHENLOCK_CLOSED too.
 *
 * It works after whenlock_enter and in the body of whenlock_when. It returns WHENLOCK_NOT_HELD from
 * outside, and WHENLOCK_DEADLOCK from a guard or a delegated body.
 */
enum whenlock_status whenlock_await(struct whenlock_t *region, whenlock_guard_fn guard, void *ctx);

/**
 * whenlock_await with a timeout. After WHENLOCK_TIMEOUT the guard is false. Coming back waits for
 * the region, so this can return late while another thread is inside.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_await_for(struct whenlock_t *region,
                                        whenlock_guard_fn guard,
                                        void *ctx,
                                        uint64_t timeout_ns);

/**
 * whenlock_await with options.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_await_with(struct whenlock_t *region,
                                         whenlock_guard_fn guard,
                                         void *ctx,
                                         const struct whenlock_options *options);

/**
 * Leaves the region, and lets the next eligible waiter go. This may run other waiters' guards and
 * delegated bodies.
 *
 * It returns WHENLOCK_NOT_HELD unless this thread came in by whenlock_enter. A guard or a body
 * cannot leave: the call that runs it does that.
 */
enum whenlock_status whenlock_leave(struct whenlock_t *region);

/**
 * Waits until the guard of one of `count` arms is true, and runs exactly that arm's body. It first
 * stores the arm's index in `*chosen`, unless that is NULL. Where several guards are true, none is
 * starved, unless the call has WHENLOCK_ORDERED. `options` may be NULL, and must have no key or field.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_choose(struct whenlock_t *region,
                                     const struct whenlock_arm *arms,
                                     size_t count,
                                     size_t *chosen,
                                     const struct whenlock_options *options);

/**
 * Gives a region its settings, at any time. Calls that are already waiting are neither checked nor
 * counted. A second call returns WHENLOCK_BUSY. This allocates, so the region then needs
 * whenlock_destroy.
 */
enum whenlock_status whenlock_configure(struct whenlock_t *region,
                                        const struct whenlock_config *config);

/**
 * Fills `info` without entering the region. It may be out of date by the time you read it.
 */
enum whenlock_status whenlock_inspect(const struct whenlock_t *region, struct whenlock_info *info);

/**
 * Describes the region's kind, its holder, and each waiter with how long it has waited, without
 * entering the region. The text is for people, and may change between releases.
 *
 * Like snprintf, it writes at most `size` bytes with the final NUL. It stores the length of the
 * whole text in `*length`, unless that is NULL.
 */
enum whenlock_status whenlock_dump(const struct whenlock_t *region,
                                   char *buffer,
                                   size_t size,
                                   size_t *length);

/**
 * Makes `region` ready. `flags` is 0, WHENLOCK_REM or WHENLOCK_FAIR. Those two together give
 * WHENLOCK_UNSUPPORTED. Nobody may be using the region.
 */
enum whenlock_status whenlock_init(struct whenlock_t *region, uint32_t flags);

/**
 * Fails present and future waiters with WHENLOCK_CLOSED, for good. A running body finishes, and
 * this does not wait for it. Closing twice, or from inside, is fine.
 */
enum whenlock_status whenlock_close(struct whenlock_t *region);

/**
 * Closes the region so that what is in it can still be taken. From now on a call whose guard is true
 * enters, and one that would have to wait for its guard fails with WHENLOCK_CLOSED. A later
 * whenlock_close fails them all.
 */
enum whenlock_status whenlock_close_and_drain(struct whenlock_t *region);

/**
 * Ends a region's life. If it is held or waited for, this returns WHENLOCK_BUSY and leaves it
 * usable. After WHENLOCK_OK its memory may be freed, provided that no new call is on its way, and
 * until then it acts as a closed region.
 *
 * Only a configured region and a shared one's handle have anything to free. Others may skip this.
 */
enum whenlock_status whenlock_destroy(struct whenlock_t *region);

/**
 * Runs `body(ctx)` inside the region, and never waits. It is the way to give something back: it works
 * from inside, beside readers and after whenlock_close. WHENLOCK_OK means that the body has run or will.
 *
 * If the region is free, the body runs now. Otherwise whoever is inside runs it on the way out, so the
 * rules for a delegated body apply, and `ctx` must last until then. A thread's posts run in order, and
 * before its next entry. If one breaks the region's invariant, that is reported on stderr.
 *
 * `room` belongs to the region until the body starts, and posting it again before that gives
 * WHENLOCK_BUSY. The body may free it or post it again, and so may the poster once it has next entered.
 * If `room` is NULL the library allocates one, and returns WHENLOCK_SYSTEM if it cannot.
 *
 * It returns WHENLOCK_UNSUPPORTED for WHENLOCK_REM or a shared region.
 */
enum whenlock_status whenlock_post(struct whenlock_t *region,
                                   struct whenlock_post_t *room,
                                   whenlock_body_fn body,
                                   void *ctx);

/**
 * Waits until `guard(ctx)` is true of all `count` regions, runs `body(ctx)` inside them all, and
 * leaves. The guard and the body both run on the calling thread. `options` may be NULL.
 *
 * While it waits for its guard it holds none of the regions. Calls may name them in any order, and
 * never deadlock with each other or with single entries. The array must not change during the call.
 *
 * With nothing held, it returns WHENLOCK_CLOSED if any region is closed, WHENLOCK_DEADLOCK if this
 * thread is inside one, WHENLOCK_UNSUPPORTED for a shared region or WHENLOCK_READ, and
 * WHENLOCK_INVALID for no regions, more than WHENLOCK_MOST_REGIONS, or the same one twice.
 */
WHENLOCK_MUST_USE
enum whenlock_status whenlock_when_all(struct whenlock_t *const *regions,
                                       size_t count,
                                       whenlock_guard_fn guard,
                                       whenlock_body_fn body,
                                       void *ctx,
                                       const struct whenlock_options *options);

/**
 * Like whenlock_when_all, but it returns inside the regions. After WHENLOCK_OK, the same thread must
 * call whenlock_leave_all, or whenlock_leave for each.
 */
WHENLOCK_MUST_USE
enum whenlock_status whenlock_enter_all(struct whenlock_t *const *regions,
                                        size_t count,
                                        whenlock_guard_fn guard,
                                        void *ctx,
                                        const struct whenlock_options *options);

/**
 * Leaves each of the regions. Unless this thread has entered them all, it leaves none, and returns
 * WHENLOCK_NOT_HELD.
 */
enum whenlock_status whenlock_leave_all(struct whenlock_t *const *regions, size_t count);

/**
 * Waits until the guard of one of `count` arms is true in that arm's region, and runs exactly that
 * arm's body, holding only that region. It first stores the arm's index in `*chosen`, unless that is
 * NULL. Where several arms are ready, none is starved, unless the call has WHENLOCK_ORDERED. `options`
 * may be NULL, and must have no key, field or `guard_ctx`. The arms must not change until a body
 * starts.
 *
 * A closed region's arm drops out, and the call returns WHENLOCK_CLOSED once all have. So does an arm
 * with WHENLOCK_ONLY_IF whose guard is false, and the status is then WHENLOCK_GUARD_FALSE. Otherwise it
 * fails as whenlock_when_all does.
 */
WHENLOCK_MUST_USE
enum whenlock_status whenlock_choose_among(const struct whenlock_region_arm *arms,
                                           size_t count,
                                           size_t *chosen,
                                           const struct whenlock_options *options);

/**
 * Makes `region` this process's handle on the shared region called `name`. It needs Linux with glibc.
 *
 * The handle takes every call that a region does, except read mode. Guards and bodies run on the
 * calling thread. Any process may be killed at any moment: if that was inside a body, every way in
 * returns WHENLOCK_OWNER_DIED until whenlock_shared_repair has succeeded. whenlock_destroy unmaps
 * the region from this process.
 *
 * `*size` is the size of the state, or 0 to accept any, and is set to the real size. `*state` is set
 * to the state's address. With WHENLOCK_CREATE in `flags`, a missing region is made with `*size`
 * zero bytes that only this user can open, and racing creators get one region. It lasts until
 * whenlock_shared_unlink. A name is one for shm_open, with or without its leading slash.
 *
 * While processes of one PID namespace have a region open, those of another get WHENLOCK_UNSUPPORTED.
 * So does WHENLOCK_FAIR in `flags`, since a shared region cannot keep a strict order.
 */
enum whenlock_status whenlock_shared_open(struct whenlock_t *region,
                                          const char *name,
                                          uint32_t flags,
                                          void **state,
                                          size_t *size);

/**
 * Like whenlock_shared_open, on `size` bytes of 8-byte-aligned `memory` that the caller has mapped,
 * at any address in each process. `region` itself stays in the process's own memory.
 *
 * The state starts after WHENLOCK_SHARED_HEADER_SIZE bytes. With WHENLOCK_CREATE, those become a
 * region if they are zero. Destroy the handle before you unmap the memory.
 */
enum whenlock_status whenlock_shared_attach(struct whenlock_t *region,
                                            void *memory,
                                            size_t size,
                                            uint32_t flags);

/**
 * If a process died inside, runs `repair(ctx)` alone in the region. If that returns true, the state
 * is sound again. If not, this returns WHENLOCK_OWNER_DIED. When there is nothing to repair, perhaps
 * because another process was first, it returns WHENLOCK_OK without calling `repair`.
 *
 * It works from outside, and from inside after whenlock_await returned WHENLOCK_OWNER_DIED.
 */
WHENLOCK_MUST_USE_IF_ASKED
enum whenlock_status whenlock_shared_repair(struct whenlock_t *region,
                                            whenlock_guard_fn repair,
                                            void *ctx,
                                            uint64_t timeout_ns);

/**
 * Removes a shared region's name. Its handles go on working, and the last one frees the memory.
 */
enum whenlock_status whenlock_shared_unlink(const char *name);

/**
 * A sentence that describes `status`. It is static, and never NULL, even for an unknown value.
 */
const char *whenlock_strerror(int status);

/**
 * The version of the library that is running, to compare with WHENLOCK_VERSION.
 */
const char *whenlock_version(void);

/**
 * The present time in nanoseconds, on the clock of every deadline. On Linux it is CLOCK_MONOTONIC.
 */
uint64_t whenlock_now(void);

/**
 * Makes `token` ready. It is cancelled whenever `parent` is, unless that is NULL, and at
 * `deadline_ns`, unless that is WHENLOCK_FOREVER. A token with a parent must be destroyed before
 * either is freed.
 */
enum whenlock_status whenlock_token_init(struct whenlock_token_t *token,
                                         struct whenlock_token_t *parent,
                                         uint64_t deadline_ns);

/**
 * Cancels `token` and its descendants, for good. Their present and future calls return
 * WHENLOCK_CANCELLED, even those that could enter.
 */
enum whenlock_status whenlock_token_cancel(struct whenlock_token_t *token);

/**
 * WHENLOCK_CANCELLED if `token` is cancelled or past its deadline, and WHENLOCK_OK if not.
 */
enum whenlock_status whenlock_token_status(const struct whenlock_token_t *token);

/**
 * Sleeps until `token` is cancelled or past its deadline, and returns WHENLOCK_CANCELLED. If
 * `timeout_ns` passes first, it returns WHENLOCK_TIMEOUT.
 */
WHENLOCK_MUST_USE
enum whenlock_status whenlock_token_wait(struct whenlock_token_t *token,
                                         uint64_t timeout_ns);

/**
 * Stores when `token` cancels itself, on the clock of whenlock_now, or WHENLOCK_FOREVER. That is the
 * earliest of its own deadline and those of its ancestors.
 */
enum whenlock_status whenlock_token_deadline(const struct whenlock_token_t *token,
                                             uint64_t *deadline_ns);

/**
 * Ends a token's life. If a call is waiting with it, or it has a child, this returns WHENLOCK_BUSY
 * and leaves it usable.
 */
enum whenlock_status whenlock_token_destroy(struct whenlock_token_t *token);

/**
 * For a program that cannot block: starts to wait until `guard(ctx)` is true, and returns at once.
 * It starts no thread. `options` may be NULL. The region and any token must outlive the waiter.
 *
 * The waiter is signalled when it is worth calling whenlock_waiter_enter, which may be at once. If
 * `wake` is NULL, its descriptor turns readable then, and also when its time is up. Otherwise
 * `wake(wake_ctx)` is called, and a time limit needs a timer of your own: see whenlock_waiter_deadline.
 *
 * It returns WHENLOCK_UNSUPPORTED for WHENLOCK_REM, a shared region, WHENLOCK_READ, or a descriptor
 * on Windows, and WHENLOCK_SYSTEM if no descriptor can be opened. `*waiter` is then NULL.
 */
enum whenlock_status whenlock_waiter_create(struct whenlock_waiter_t **waiter,
                                            struct whenlock_t *region,
                                            whenlock_guard_fn guard,
                                            void *ctx,
                                            whenlock_wake_fn wake,
                                            void *wake_ctx,
                                            const struct whenlock_options *options);

/**
 * The descriptor to watch for reading, or -1 if the waiter is NULL or has a callback. It is the same for
 * the waiter's whole life. Do not read it or close it.
 */
int whenlock_waiter_fd(const struct whenlock_waiter_t *waiter);

/**
 * Enters the region if it is free and the guard is true. It never blocks.
 *
 * After WHENLOCK_OK this thread is inside, and must call whenlock_leave. The waiter is then waiting
 * again, with its timeout started afresh. After WHENLOCK_PENDING it goes on waiting. After
 * WHENLOCK_TIMEOUT, WHENLOCK_CANCELLED, WHENLOCK_CLOSED or WHENLOCK_GUARD_FALSE it has stopped,
 * until this is called again.
 */
WHENLOCK_MUST_USE enum whenlock_status whenlock_waiter_enter(struct whenlock_waiter_t *waiter);

/**
 * Stores when the present wait ends, on the clock of whenlock_now, or WHENLOCK_FOREVER. With a `wake`
 * callback, call whenlock_waiter_enter at that time.
 */
enum whenlock_status whenlock_waiter_deadline(const struct whenlock_waiter_t *waiter,
                                              uint64_t *deadline_ns);

/**
 * Withdraws the waiter and frees it, at any moment, from inside the region too. Take its descriptor
 * out of your loop first. Once this returns, neither its guard nor `wake` is running on another
 * thread, or is called again.
 *
 * It returns WHENLOCK_BUSY, and does nothing, during another call on the same waiter.
 */
enum whenlock_status whenlock_waiter_destroy(struct whenlock_waiter_t *waiter);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* WHENLOCK_H */

#undef WHENLOCK_MUST_USE
#undef WHENLOCK_MUST_USE_IF_ASKED
