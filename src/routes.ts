import 'reflect-metadata';
import { randomBytes } from 'node:crypto';
import { RouteAudit } from 'nestjs-jwt-keys';
import { createApp } from './app.js';
import { openPglite } from './backend/database.js';

// On a database in memory, so that it can run beside the server.
const database = await openPglite();
const backend = { database, ringSecret: randomBytes(32), close: () => database.close() };
const app = await createApp(backend, ['warn', 'error']);
await app.init();
console.log(app.get(RouteAudit).table());
console.log(await app.get(RouteAudit).mountsTable());
await app.close();
await backend.close();
