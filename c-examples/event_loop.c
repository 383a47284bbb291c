/* An event loop reads numbers from a socket, has a worker square them, and sends back the results.
 * It blocks only in poll, which watches the socket and two regions alike. */
#define _POSIX_C_SOURCE 200809L
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>
#include <whenlock.h>

enum { NUMBERS = 10 };

static struct slot {
    whenlock_t region;
    bool is_full;
    unsigned char number;
} question, answer;

static bool is_full(void *slot) { return ((struct slot *)slot)->is_full; }
static bool is_empty(void *slot) { return !is_full(slot); }

static void *work(void *unused) {
    while (whenlock_enter(&question.region, is_full, &question) == WHENLOCK_OK) {
        unsigned char number = question.number;
        question.is_full = false;
        whenlock_leave(&question.region);

        if (whenlock_enter(&answer.region, is_empty, &answer) != WHENLOCK_OK) break;
        answer.number = number * number;
        answer.is_full = true;
        whenlock_leave(&answer.region);
    }
    return unused;
}

static void *ask(void *socket) {
    int fd = *(int *)socket, sum = 0;
    for (unsigned char number = 1, square; number <= NUMBERS; number++) {
        if (write(fd, &number, 1) != 1 || read(fd, &square, 1) != 1) exit(1);
        sum += square;
    }
    printf("the squares add up to %d\n", sum);
    close(fd);
    return NULL;
}

static whenlock_waiter_t *watch(struct slot *slot, whenlock_guard_fn guard) {
    whenlock_waiter_t *waiter;
    if (whenlock_waiter_create(&waiter, &slot->region, guard, slot, NULL, NULL, NULL) != WHENLOCK_OK) exit(1);
    return waiter;
}

static void serve(int socket) {
    whenlock_waiter_t *answered = watch(&answer, is_full);
    whenlock_waiter_t *room = NULL; /* exists only while there is a number to pass on */
    unsigned char number = 0;
    for (;;) {
        struct pollfd watched[] = {
            {room ? -1 : socket, POLLIN, 0},
            {whenlock_waiter_fd(room), POLLIN, 0},
            {whenlock_waiter_fd(answered), POLLIN, 0},
        };
        if (poll(watched, 3, -1) < 0) continue;

        if (watched[0].revents) {
            if (read(socket, &number, 1) != 1) break;
            room = watch(&question, is_empty);
        }
        /* A signal is only a hint. After WHENLOCK_PENDING, the waiter goes on waiting. */
        if (watched[1].revents && whenlock_waiter_enter(room) == WHENLOCK_OK) {
            question.number = number;
            question.is_full = true;
            whenlock_leave(&question.region);
            whenlock_waiter_destroy(room);
            room = NULL;
        }
        if (watched[2].revents && whenlock_waiter_enter(answered) == WHENLOCK_OK) {
            unsigned char square = answer.number;
            answer.is_full = false;
            whenlock_leave(&answer.region);
            if (write(socket, &square, 1) != 1) exit(1);
        }
    }
    whenlock_waiter_destroy(answered);
}

int main(void) {
    int sockets[2];
    pthread_t worker, client;
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) != 0) return 1;
    pthread_create(&worker, NULL, work, NULL);
    pthread_create(&client, NULL, ask, &sockets[1]);
    serve(sockets[0]);
    whenlock_close(&question.region);
    return pthread_join(worker, NULL) || pthread_join(client, NULL);
}
