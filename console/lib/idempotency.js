// Keys by which the server knows a request that is sent again.

/** `crypto.randomUUID` exists only under HTTPS and on localhost. */
export const idempotencyKey = () => `console-${crypto.getRandomValues(new Uint32Array(4)).join("-")}`;
