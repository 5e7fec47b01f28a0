export * from '../stores/contract/index.js';
export { actingWithApiToken, type TestApiTokenOptions } from './api-tokens.js';
export {
  actingAs,
  actingWithKind,
  loginAs,
  overrideOptions,
  resetThrottles,
  type TestLogin,
} from './application.js';
export { type TestClock, testClock } from './test-clock.js';
export { testKeys } from './test-keys.js';
