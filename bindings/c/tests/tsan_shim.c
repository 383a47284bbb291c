/* rustc's instrumentation calls these, and gcc 12's runtime lacks them. It intercepts what they call. */
#include <string.h>

void *__tsan_memcpy(void *to, const void *from, size_t size) { return memcpy(to, from, size); }
void *__tsan_memmove(void *to, const void *from, size_t size) { return memmove(to, from, size); }
void *__tsan_memset(void *to, int byte, size_t size) { return memset(to, byte, size); }

/* Rust's standard library comes built without instrumentation. The linker's --wrap sends two of its calls
 * here, to tell ThreadSanitizer of the order that they give. */
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#include <stdint.h>

uint64_t __real___tsan_atomic64_fetch_sub(void *count, uint64_t by, int order);

/* Whoever drops an Arc last goes on with a fence, and ThreadSanitizer knows no fences. */
uint64_t __wrap___tsan_atomic64_fetch_sub(void *count, uint64_t by, int order) {
    uint64_t before = __real___tsan_atomic64_fetch_sub(count, by, order);
    if (order == __ATOMIC_RELEASE && by == 1 && before == 1) __tsan_acquire(count);
    return before;
}

/* LOCK_CONTENDED is the symbol of the slow way into a Mutex. */
void lock_unseen(void *mutex) __asm__("__real_" LOCK_CONTENDED);
void lock_seen(void *mutex) __asm__("__wrap_" LOCK_CONTENDED);
void lock_seen(void *mutex) { lock_unseen(mutex), __tsan_acquire(mutex); }
#endif
