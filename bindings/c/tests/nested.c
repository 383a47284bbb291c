/* usage: nested [marked]
 * Every call waits for its guard from inside another region. Check mode must name the lines that say "here". */
#include <stdlib.h>
#include <whenlock.h>

static whenlock_t outer, regions[8];

/* Check mode tests a guard again now and then, so this one turns true once its caller has slept. */
static bool is_asked_often(void *asked) { return ++*(int *)asked > 4; }
static void reset(void *asked) { *(int *)asked = 0; }

int main(int count, char **arguments) {
    (void)arguments;
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    options.flags = count > 1 ? WHENLOCK_NESTED : 0;
    int asked = 0;
    whenlock_t *both[] = {&regions[3], &regions[4]};
    whenlock_arm arm = {is_asked_often, reset, &asked};
    whenlock_region_arm among = {&regions[5], is_asked_often, reset, &asked, NULL};

    if (whenlock_enter(&outer, NULL, NULL)) abort();
    if (whenlock_when_with(&regions[0], is_asked_often, reset, &asked, &options)) abort();     /* here */
    if (whenlock_delegate_with(&regions[1], is_asked_often, reset, &asked, &options)) abort(); /* here */
    if (whenlock_choose(&regions[2], &arm, 1, NULL, &options)) abort();                        /* here */
    if (whenlock_when_all(both, 2, is_asked_often, reset, &asked, &options)) abort();          /* here */
    if (whenlock_choose_among(&among, 1, NULL, &options)) abort();                             /* here */
    if (whenlock_enter(&regions[6], NULL, NULL)) abort();
    if (whenlock_await_with(&regions[6], is_asked_often, &asked, &options)) abort(); /* here */

    /* The mark belongs to the whole call, and not to an arm. */
    options.flags = WHENLOCK_NESTED, among.options = &options;
    if (whenlock_choose_among(&among, 1, NULL, NULL) != WHENLOCK_INVALID) abort();
    return whenlock_leave(&regions[6]) || whenlock_leave(&outer);
}
