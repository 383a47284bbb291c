/* The shared library's only source. Its one reference makes the linker take in the static library. */
#include <whenlock.h>

extern uint64_t (*const whenlock_anchor)(void);
uint64_t (*const whenlock_anchor)(void) = whenlock_now;
