/* Loads the library, uses it from a thread that outlives it, and unloads it, again and again. */
#define _POSIX_C_SOURCE 200809L
#include <dlfcn.h>
#include <pthread.h>
#include <whenlock.h>

static bool never(void *unused) { return (void)unused, false; }

/* Returns NULL if all went well. */
static void *reload(void *path) {
    for (int round = 0; round < 20; round++) {
        void *library = dlopen(path, RTLD_NOW);
        if (!library) return path;
        whenlock_status (*enter)(whenlock_t *, whenlock_guard_fn, void *, const whenlock_options *);
        *(void **)&enter = dlsym(library, "whenlock_enter_with");

        whenlock_t region = WHENLOCK_INIT;
        whenlock_options options = WHENLOCK_OPTIONS_INIT;
        options.timeout_ns = 100000;
        options.flags = WHENLOCK_READ; /* which uses a thread-local */
        if (enter(&region, never, NULL, &options) != WHENLOCK_TIMEOUT) return path;
        if (dlclose(library) != 0 || dlopen(path, RTLD_NOW | RTLD_NOLOAD)) return path;
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    void *failure;
    return argc != 2 || pthread_create(&thread, NULL, reload, argv[1]) || pthread_join(thread, &failure) || failure;
}
