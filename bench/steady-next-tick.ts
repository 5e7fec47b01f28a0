// In Node 20, a full garbage collection can drop the shape of the object that `process.nextTick`
// makes. Every later call is then slow, which costs about 5% of a trivial request. It happens to
// any stack by chance, so every server keeps one such object alive.
import { createHook } from 'node:async_hooks';

export const keptTicks: object[] = [];

const hook = createHook({ init: (_id, _type, _trigger, tick) => void keptTicks.push(tick) });
hook.enable();
process.nextTick(() => {});
hook.disable();
