% Writes the answers in this folder with MATPOWER 8.1 under GNU Octave 7.3:
%   MATPOWER=<folder of the matpower package> octave make.m
% The slack's reactive limits are lifted, since a V card has none.
for folder = {'lib', 'data', 'mips/lib', 'mp-opt-model/lib', 'mptest/lib'}
  addpath(fullfile(getenv('MATPOWER'), folder{1}));
end
options = mpoption('verbose', 0, 'out.all', 0, 'pf.tol', 1e-10, 'pf.enforce_q_lims', 1);
for name = {'case118', 'case300'}
  mpc = loadcase(name{1});
  slack = ismember(mpc.gen(:, 1), mpc.bus(mpc.bus(:, 2) == 3, 1));
  mpc.gen(slack, 4) = Inf;
  mpc.gen(slack, 5) = -Inf;
  result = runpf(mpc, options);
  assert(result.success);
  file = fopen([name{1} '_qlim.csv'], 'w');
  fprintf(file, 'bus,vm,va\n');
  fprintf(file, '%d,%.9f,%.8f\n', result.bus(:, [1 8 9])');
  fclose(file);
end
