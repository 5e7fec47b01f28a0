import { Controller, Get, Module, type Provider } from '@nestjs/common';
import { type JwtKeysOptions, Permissions } from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type Adapter, startApp } from '../support/app.js';
import { newSecret } from '../support/fixtures.js';

class Gate {
  constructor(private readonly isOpen: boolean) {}
  hasPermission() {
    return this.isOpen;
  }
}

const gate = (useValue: Gate): Provider => ({ provide: Gate, useValue });

function start(adapter: Adapter, inShop: Provider[], inVault: Provider[], more?: JwtKeysOptions) {
  @Controller('shop')
  class ShopController {
    @Get() @Permissions(Gate) enter() {}
  }
  @Controller('vault')
  class VaultController {
    @Get() @Permissions(Gate) enter() {}
  }
  @Module({ controllers: [ShopController], providers: inShop })
  class ShopModule {}
  @Module({ controllers: [VaultController], providers: inVault })
  class VaultModule {}
  return startApp(adapter, {
    options: { keys: [{ secret: newSecret() }], ...more },
    imports: [ShopModule, VaultModule],
  });
}

describe.each(ADAPTERS)('a policy class that modules provide, on %s', (adapter) => {
  it('stops start-up if it has two instances, since one would judge the routes of both', async () => {
    await expect(start(adapter, [gate(new Gate(true))], [gate(new Gate(false))])).rejects.toThrow(
      /VaultController\.enter: permissions\[0\]: Gate .*ShopModule and VaultModule each provide/,
    );
  });

  it("stops start-up just the same if it is one of the module's own permissions", async () => {
    const [open, shut] = [gate(new Gate(true)), gate(new Gate(false))];
    await expect(start(adapter, [open], [shut], { permissions: [Gate] })).rejects.toThrow(
      /permissions\[0\]: Gate .*ShopModule and VaultModule each provide/,
    );
  });

  it('serves every route if it has one, in one module or in both', async () => {
    const open = gate(new Gate(true));
    for (const inVault of [[], [open]]) {
      const app = await start(adapter, [open], inVault);
      expect([(await app.get('/shop')).status, (await app.get('/vault')).status]).toEqual([
        200, 200,
      ]);
    }
  });
});
