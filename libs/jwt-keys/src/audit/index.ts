export type { AuditedMiddleware, AuditedMount } from './audited-mount.js';
export type { AuditedRoute, AuditedStage, AuditFlag } from './audited-route.js';
export { RouteAudit } from './route-audit.js';
