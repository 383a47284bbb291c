/* What the tests take from POSIX and MinGW lacks. With the headers beside it, it lets them build unchanged. */
#include <pthread.h>
#include <unistd.h>

/* ctest is the watchdog. */
#define alarm(seconds) ((void)(seconds))

/* Only the tests of shared regions start processes. */
#define fork() (-1)
#define pthread_barrierattr_setpshared(attributes, shared) ((void)(attributes))
