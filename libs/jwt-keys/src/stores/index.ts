export { type MemoryStore, type MemoryStoreOptions, memoryStore } from './memory/memory-store.js';
export { StoreFormatError } from './store-format.js';
export type { StoreOptions } from './store-options.js';
export type {
  CounterFeature,
  CounterStore,
  RateWindow,
  RecordChange,
  RecordStore,
  Store,
  Tally,
  WindowState,
} from './store.js';
