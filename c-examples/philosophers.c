/* Dining philosophers. Each takes both forks in one step, so there is no deadlock to avoid. */
#include <pthread.h>
#include <stdio.h>
#include <whenlock.h>

enum { SEATS = 5, MEALS = 1000 };

static whenlock_t table = WHENLOCK_INIT;

static struct philosopher {
    bool *left_fork_taken, *right_fork_taken;
    int meals;
    whenlock_post_t room;
    pthread_t thread;
} philosophers[SEATS];

static bool forks_free(void *ctx) {
    struct philosopher *me = ctx;
    return !*me->left_fork_taken && !*me->right_fork_taken;
}

static void pick_up(void *ctx) {
    struct philosopher *me = ctx;
    *me->left_fork_taken = *me->right_fork_taken = true;
}

static void put_down(void *ctx) {
    struct philosopher *me = ctx;
    *me->left_fork_taken = *me->right_fork_taken = false;
}

static void *dine(void *ctx) {
    struct philosopher *me = ctx;
    while (me->meals < MEALS) {
        whenlock_when(&table, forks_free, pick_up, me);
        me->meals++; /* outside the region: others may eat too */
        whenlock_post(&table, &me->room, put_down, me); /* it runs before the next pick_up */
    }
    return NULL;
}

int main(void) {
    bool fork_taken[SEATS] = {false};
    int meals = 0;
    for (int i = 0; i < SEATS; i++) {
        philosophers[i].left_fork_taken = &fork_taken[i];
        philosophers[i].right_fork_taken = &fork_taken[(i + 1) % SEATS];
        pthread_create(&philosophers[i].thread, NULL, dine, &philosophers[i]);
    }
    for (int i = 0; i < SEATS; i++) {
        pthread_join(philosophers[i].thread, NULL);
        meals += philosophers[i].meals;
    }
    printf("%d meals\n", meals);
    return meals != SEATS * MEALS;
}
