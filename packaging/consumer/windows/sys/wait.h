/* There are no children: see posix.h. */
#define waitpid(child, status, options) (-1)
