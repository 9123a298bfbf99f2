_target_: experiments.devices.run
tables: # columns, components and rows
  narrow: [4, 10, 5000]
  wide: [384, 10, 10000]
  long: [8, 20, 1000000]
devices: [cpu, cuda]
tiny: { tables: { narrow: [2, 2, 200] }, devices: [cpu] }
