export type { PipelineMiddlewareOptions } from './middleware-options.js';
export { PipelineMiddleware, type PipelineMiddlewareFunction } from './pipeline-middleware.js';
