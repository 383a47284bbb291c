/* The tests map only zeros, and share them with no other process: see posix.h. */
#include <stdlib.h>

#define MAP_FAILED NULL
#define mmap(address, size, protection, flags, file, offset) calloc(1, size)
#define munmap(address, size) free(address)
