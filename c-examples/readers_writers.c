/* Readers and writers, with a policy written as guards: a writer that waits keeps new readers out. */
#include <pthread.h>
#include <stdio.h>
#include <whenlock.h>

enum { READERS = 4, WRITERS = 2, ROUNDS = 1000 };

static whenlock_t region = WHENLOCK_INIT;
static int readers;
static bool writer;

/* Used outside the region. A writer keeps the two equal. */
static int debit, credit;

static bool no_writer(void *unused) { return (void)unused, !writer; }
static bool no_readers(void *unused) { return (void)unused, readers == 0; }
static void start_reading(void *unused) { (void)unused, readers++; }
static void stop_reading(void *unused) { (void)unused, readers--; }
static void stop_writing(void *unused) { (void)unused, writer = false; }

static void start_writing(void *unused) {
    writer = true;
    whenlock_await(&region, no_readers, unused); /* steps out, so that the readers can finish */
}

static void *read_books(void *torn_reads) {
    for (int i = 0; i < ROUNDS; i++) {
        whenlock_when(&region, no_writer, start_reading, NULL);
        *(int *)torn_reads += debit != credit;
        whenlock_post(&region, NULL, stop_reading, NULL);
    }
    return NULL;
}

static void *write_books(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        whenlock_when(&region, no_writer, start_writing, NULL);
        debit++;
        credit++;
        whenlock_post(&region, NULL, stop_writing, NULL);
    }
    return unused;
}

int main(void) {
    pthread_t threads[READERS + WRITERS];
    int torn_reads[READERS + WRITERS] = {0}, torn = 0;
    for (int i = 0; i < READERS + WRITERS; i++) {
        pthread_create(&threads[i], NULL, i < READERS ? read_books : write_books, &torn_reads[i]);
    }
    for (int i = 0; i < READERS + WRITERS; i++) {
        pthread_join(threads[i], NULL);
        torn += torn_reads[i];
    }
    printf("%d writes, %d torn reads\n", debit, torn);
    return torn != 0 || debit != WRITERS * ROUNDS;
}
