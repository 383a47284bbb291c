/* The C worker of soak.py, which explains the state. */
#define _DEFAULT_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>
#include <whenlock.h>

enum { INSIDE, FIRST, SECOND, LEVEL, REPAIRS, CAPACITY = 3 };

static volatile int64_t *state;
static int change;

static bool fits(void *unused) {
    if ((void)unused, state[INSIDE] || state[FIRST] != state[SECOND]) abort();
    return 0 <= state[LEVEL] + change && state[LEVEL] + change <= CAPACITY;
}

static void dwell(void) {
    state[INSIDE] = getpid();
    if (rand() % 8 == 0) usleep(1);
    if (state[INSIDE] != getpid()) abort();
}

static void move(void *unused) {
    if (!fits(unused)) abort();
    state[FIRST]++;
    dwell();
    state[LEVEL] += change;
    state[SECOND]++;
    state[INSIDE] = 0;
}

static bool mend(void *unused) {
    (void)unused, dwell();
    state[SECOND] = state[FIRST];
    state[REPAIRS]++;
    state[INSIDE] = 0;
    return true;
}

int main(int argc, char **argv) {
    whenlock_t region;
    void *bytes;
    size_t size = 0;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (argc != 3 || whenlock_shared_open(&region, argv[1], 0, &bytes, &size) != WHENLOCK_OK) return 1;
    state = bytes;
    change = atoi(argv[2]);
    srand((unsigned)getpid());
    for (;;) {
        whenlock_status status = whenlock_when_for(&region, fits, move, NULL, rand() % 2 ? WHENLOCK_FOREVER : 50000);
        if (status == WHENLOCK_OWNER_DIED) status = whenlock_shared_repair(&region, mend, NULL, WHENLOCK_FOREVER);
        if (status != WHENLOCK_OK && status != WHENLOCK_TIMEOUT) return status != WHENLOCK_CLOSED;
    }
}
