/* The options that are written in place. This is compiled as C and as C++. */
#include <whenlock.h>

static whenlock_t region = WHENLOCK_INIT;
static whenlock_token_t stop = WHENLOCK_TOKEN_INIT;
static int64_t count = 3;
static int evaluated;

static int64_t doubled(void *number) { return 2 * *(int64_t *)number; }
static bool never(void *unused) { return (void)unused, false; }
static int once(int number) { return evaluated++, number; }

#define EXPECT(status, call) \
    if ((call) != (status)) return __LINE__

int main(void) {
    int brief = 1000;
    size_t wanted = 3;
    EXPECT(WHENLOCK_TIMEOUT, whenlock_enter_with(&region, NULL, NULL, WHENLOCK_FIELD(&count, WHENLOCK_AT_LEAST, 4, brief)));
    EXPECT(WHENLOCK_OK, whenlock_enter_with(&region, NULL, NULL, WHENLOCK_FIELD(&count, WHENLOCK_EQUAL, wanted, WHENLOCK_FOREVER)));
    EXPECT(WHENLOCK_OK, whenlock_await_with(&region, NULL, NULL, WHENLOCK_KEY(doubled, &count, WHENLOCK_EQUAL, once(6), once(0))));
    EXPECT(2, evaluated);
    EXPECT(WHENLOCK_TIMEOUT, whenlock_await_with(&region, NULL, NULL, WHENLOCK_KEY(doubled, &count, WHENLOCK_AT_MOST, -1, brief)));
    EXPECT(WHENLOCK_INVALID, whenlock_await_with(&region, NULL, NULL, WHENLOCK_FIELD(NULL, WHENLOCK_EQUAL, 0, 0)));
    EXPECT(WHENLOCK_TIMEOUT, whenlock_await_with(&region, never, NULL, WHENLOCK_UNTIL(whenlock_now() + 1000, NULL)));
    whenlock_token_cancel(&stop);
    EXPECT(WHENLOCK_CANCELLED, whenlock_await_with(&region, never, NULL, WHENLOCK_UNTIL(WHENLOCK_FOREVER, &stop)));
    return whenlock_leave(&region);
}
