/* A pool of connections that serves its clients strictly in the order in which they asked. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <whenlock.h>

enum { CONNECTIONS = 2, CLIENTS = 5, QUERIES = 200 };

/* Only the client that has borrowed a connection touches it. */
static struct connection {
    whenlock_post_t room; /* so that giving it back allocates nothing */
    int queries;
} connections[CONNECTIONS];

static struct pool {
    whenlock_t region;
    struct connection *idle[CONNECTIONS];
    int idle_count;
} pool;

static bool has_idle(void *unused) { return (void)unused, pool.idle_count > 0; }
static void borrow(void *connection) { *(struct connection **)connection = pool.idle[--pool.idle_count]; }
static void give_back(void *connection) { pool.idle[pool.idle_count++] = connection; }

static void *client(void *unused) {
    for (int i = 0; i < QUERIES; i++) {
        /* A client that has just given a connection back goes behind those who are waiting. */
        struct connection *connection;
        if (whenlock_when(&pool.region, has_idle, borrow, &connection) != WHENLOCK_OK) break;
        connection->queries++;
        sched_yield(); /* the query, outside the region */
        whenlock_post(&pool.region, &connection->room, give_back, connection);
    }
    return unused;
}

int main(void) {
    if (whenlock_init(&pool.region, WHENLOCK_FAIR) != WHENLOCK_OK) return 1;
    for (int i = 0; i < CONNECTIONS; i++) pool.idle[pool.idle_count++] = &connections[i];

    pthread_t clients[CLIENTS];
    for (int i = 0; i < CLIENTS; i++) pthread_create(&clients[i], NULL, client, NULL);
    for (int i = 0; i < CLIENTS; i++) pthread_join(clients[i], NULL);

    int queries = 0;
    for (int i = 0; i < CONNECTIONS; i++) queries += connections[i].queries;
    printf("%d queries on %d connections\n", queries, pool.idle_count);
    return whenlock_destroy(&pool.region) != WHENLOCK_OK || queries != CLIENTS * QUERIES;
}
