/* Threads finish in any order and publish in ticket order. With a key, an exit costs about the same
 * however many of them wait. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <whenlock.h>

enum { THREADS = 26 };

static whenlock_t region = WHENLOCK_INIT;
static char output[THREADS + 1];
static int64_t published;

static int64_t next_ticket(void *unused) { return (void)unused, published; }
static void publish(void *letter) { output[published++] = *(char *)letter; }

static void *work(void *ticket) {
    char letter = (char)('a' + (intptr_t)ticket);
    whenlock_delegate_with(&region, NULL, publish, &letter,
                           WHENLOCK_KEY(next_ticket, NULL, WHENLOCK_EQUAL, (intptr_t)ticket, WHENLOCK_FOREVER));
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    for (intptr_t i = THREADS - 1; i >= 0; i--) pthread_create(&threads[i], NULL, work, (void *)i);
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    puts(output);
    for (int i = 0; i < THREADS; i++) {
        if (output[i] != 'a' + i) return 1;
    }
}
