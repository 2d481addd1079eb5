"""The workers as the driver knows them: their check, their presence, their deaths and their health."""
