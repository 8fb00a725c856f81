# flowprice generate --sources 16 --nodes 6 --load 0.97 --family plain --seed 1
format: 1
nodes:
  SN1: {capacity: 202.36432494005135}
  SN2: {capacity: 290.09273926518705}
  SN3: {capacity: 128.83192254392674}
  SN4: {capacity: 289.72988942744877}
  SN5: {capacity: 162.3662904020971}
  SN6: {capacity: 184.66528979451513}
sources:
  P0:
    rate: 128.97247177667464
    routes:
      SN1: {capacity: 130.9922836541429}
      SN2: {capacity: 196.880759494884}
      SN3: {capacity: 194.34385686286205}
      SN4: {capacity: 162.84967635955624}
      SN5: {capacity: 138.4428878765022}
      SN6: {capacity: 103.29647307967872}
  P1:
    rate: 72.31740890114634
    routes:
      SN1: {capacity: 49.254269546344915}
      SN2: {capacity: 109.58886305333769}
      SN3: {capacity: 75.75200760069623}
      SN4: {capacity: 45.91526322185941}
      SN5: {capacity: 83.76068870871582}
      SN6: {capacity: 95.18187094544426}
  P2:
    rate: 91.32337406077681
    routes:
      SN1: {capacity: 104.78682143602703}
      SN2: {capacity: 133.4354726289691}
      SN3: {capacity: 50.801486717665576}
      SN4: {capacity: 96.83942478721009}
      SN5: {capacity: 90.31937080687558}
      SN6: {capacity: 52.9439803810562}
  P3:
    rate: 20.652747305025724
    routes:
      SN1: {capacity: 24.30057965911667}
      SN2: {capacity: 28.79957135012441}
      SN3: {capacity: 23.270345016706518}
      SN4: {capacity: 16.183608778672028}
      SN5: {capacity: 28.528076775809478}
      SN6: {capacity: 21.493673553121567}
  P4:
    rate: 118.92904233590748
    routes:
      SN1: {capacity: 123.94231643053462}
      SN2: {capacity: 153.63060063915802}
      SN3: {capacity: 79.43994559199635}
      SN4: {capacity: 161.79581643889813}
      SN5: {capacity: 145.0795655047282}
      SN6: {capacity: 157.80742953875048}
  P5:
    rate: 89.77327531469217
    routes:
      SN1: {capacity: 64.00892457023923}
      SN2: {capacity: 120.5335014407405}
      SN3: {capacity: 63.981869222233954}
      SN4: {capacity: 53.82256002943758}
      SN5: {capacity: 125.42594255316536}
      SN6: {capacity: 125.98647225124179}
  P6:
    rate: 61.559477062987284
    routes:
      SN1: {capacity: 87.35969465279135}
      SN2: {capacity: 61.6806743053215}
      SN3: {capacity: 49.12372579846233}
      SN4: {capacity: 32.18176061002566}
      SN5: {capacity: 72.71131875436211}
      SN6: {capacity: 77.41957083817151}
  P7:
    rate: 123.65575410108286
    routes:
      SN1: {capacity: 170.25857589745755}
      SN2: {capacity: 99.67390964709149}
      SN3: {capacity: 91.17612557456891}
      SN4: {capacity: 145.24214533315606}
      SN5: {capacity: 166.36859745959694}
      SN6: {capacity: 186.5889953994176}
  P8:
    rate: 57.96703598158057
    routes:
      SN1: {capacity: 38.87525386797525}
      SN2: {capacity: 58.69684623536612}
      SN3: {capacity: 83.34798409072863}
      SN4: {capacity: 55.14140633579268}
      SN5: {capacity: 65.1084590049817}
      SN6: {capacity: 31.34347420026944}
  P9:
    rate: 78.3143692563213
    routes:
      SN1: {capacity: 94.74100093811998}
      SN2: {capacity: 114.57219604685201}
      SN3: {capacity: 107.12318432736623}
      SN4: {capacity: 111.86200595797891}
      SN5: {capacity: 93.68298942128193}
      SN6: {capacity: 60.19325315130902}
  P10:
    rate: 35.06786714332025
    routes:
      SN1: {capacity: 45.85998514055378}
      SN2: {capacity: 25.72877868352249}
      SN3: {capacity: 48.12883405490614}
      SN4: {capacity: 20.343626131831826}
      SN5: {capacity: 47.91961911358277}
      SN6: {capacity: 24.0235593159636}
  P11:
    rate: 71.49349406755682
    routes:
      SN1: {capacity: 64.5023882497658}
      SN2: {capacity: 60.19738687163666}
      SN3: {capacity: 87.80705903514425}
      SN4: {capacity: 50.01389128522716}
      SN5: {capacity: 66.05823156337254}
      SN6: {capacity: 37.28161617482141}
  P12:
    rate: 44.46475167883252
    routes:
      SN1: {capacity: 34.95271964830515}
      SN2: {capacity: 42.22724935464812}
      SN3: {capacity: 27.77539930631163}
      SN4: {capacity: 51.94399547723175}
      SN5: {capacity: 40.35860467270318}
      SN6: {capacity: 56.16741308261727}
  P13:
    rate: 52.432689060444325
    routes:
      SN1: {capacity: 62.37144100594262}
      SN2: {capacity: 50.33682738496314}
      SN3: {capacity: 73.90957826629581}
      SN4: {capacity: 61.19679236112976}
      SN5: {capacity: 70.82598730707703}
      SN6: {capacity: 45.50264021966445}
  P14:
    rate: 118.50282162279454
    routes:
      SN1: {capacity: 127.502840893577}
      SN2: {capacity: 85.06509852913514}
      SN3: {capacity: 182.78036347952917}
      SN4: {capacity: 90.79704081855166}
      SN5: {capacity: 92.46487676382439}
      SN6: {capacity: 70.02540299433333}
  P15:
    rate: 54.88236301288567
    routes:
      SN1: {capacity: 42.87631532894422}
      SN2: {capacity: 71.46750376805805}
      SN3: {capacity: 67.77652556394916}
      SN4: {capacity: 35.57017675759571}
      SN5: {capacity: 49.57736033117898}
      SN6: {capacity: 52.105507511060345}
