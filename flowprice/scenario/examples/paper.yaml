# The five sources and three service nodes of Sarkar and Krishnamachari, "Joint Network-and-Server
# Congestion in Multi-Source Traffic Allocation" (WiOpt 2026), run with their step sizes.
settings: {method: algorithm1, eta: 0.25, gamma: 0.5}
nodes:
  SN1: {capacity: 160.75448519014384}
  SN2: {capacity: 106.50515929852796}
  SN3: {capacity: 196.56320330745592}
sources:
  P0:
    rate: 0.15625
    routes:
      SN1: {capacity: 47.49080237694725}
      SN2: {capacity: 54.6398788362281}
      SN3: {capacity: 43.12037280884873}
  P1:
    rate: 0.09765625
    routes:
      SN1: {capacity: 41.16167224336399}
      SN2: {capacity: 52.022300234864176}
      SN3: {capacity: 40.41168988591605}
  P2:
    rate: 30.05859375
    routes:
      SN1: {capacity: 56.648852816008436}
      SN2: {capacity: 43.63649934414201}
      SN3: {capacity: 46.08484485919075}
  P3:
    rate: 30.009765625
    routes:
      SN1: {capacity: 48.638900372842315}
      SN2: {capacity: 52.23705789444759}
      SN3: {capacity: 45.84289297070436}
  P4:
    rate: 0.107421875
    routes:
      SN1: {capacity: 49.121399684340716}
      SN2: {capacity: 43.993475643167194}
      SN3: {capacity: 51.84829137724085}
