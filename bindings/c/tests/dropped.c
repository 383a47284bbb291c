/* Statuses that are dropped. The comments say which lines must draw a warning, as C and as C++. */
#include <whenlock.h>

void drop(whenlock_t *r, whenlock_token_t *token, whenlock_waiter_t *waiter, whenlock_body_fn body) {
    whenlock_when(r, NULL, body, NULL);
    whenlock_delegate(r, NULL, body, NULL);
    whenlock_enter(r, NULL, NULL);
    whenlock_await(r, NULL, NULL);
    whenlock_leave(r);
    (void)whenlock_enter_for(r, NULL, NULL, 1);
    (void)whenlock_token_wait(token, 1);

    whenlock_when_for(r, NULL, body, NULL, 1);         /* if asked */
    whenlock_when_with(r, NULL, body, NULL, NULL);     /* if asked */
    whenlock_delegate_for(r, NULL, body, NULL, 1);     /* if asked */
    whenlock_delegate_with(r, NULL, body, NULL, NULL); /* if asked */
    whenlock_enter_for(r, NULL, NULL, 1);              /* if asked */
    whenlock_enter_with(r, NULL, NULL, NULL);          /* if asked */
    whenlock_await_for(r, NULL, NULL, 1);              /* if asked */
    whenlock_await_with(r, NULL, NULL, NULL);          /* if asked */
    whenlock_choose(r, NULL, 0, NULL, NULL);           /* if asked */
    whenlock_shared_repair(r, NULL, NULL, 1);          /* if asked */

    whenlock_when_all(&r, 1, NULL, body, NULL, NULL); /* always */
    whenlock_enter_all(&r, 1, NULL, NULL, NULL);      /* always */
    whenlock_choose_among(NULL, 0, NULL, NULL);       /* always */
    whenlock_waiter_enter(waiter);                    /* always */
    whenlock_token_wait(token, 1);                    /* always */
}
