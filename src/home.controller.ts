import { Controller, Get, Redirect, VERSION_NEUTRAL } from '@nestjs/common';
import { ApiExcludeController } from '@nestjs/swagger';
import { Public } from 'nestjs-jwt-keys';

@Controller({ version: VERSION_NEUTRAL })
@ApiExcludeController()
export class HomeController {
  @Get()
  @Public()
  @Redirect('/docs')
  home(): void {}
}
