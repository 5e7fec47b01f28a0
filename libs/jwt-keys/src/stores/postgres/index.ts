export {
  type PostgresClient,
  postgresSchemaSql,
  postgresStore,
  type PostgresStoreOptions,
} from './postgres-store.js';
