import org.apache.activemq.artemis.core.config.impl.ConfigurationImpl;
import org.apache.activemq.artemis.core.security.*;
import org.apache.activemq.artemis.core.server.*;
import org.apache.activemq.artemis.spi.core.security.ActiveMQSecurityManager;

/**
 * Artemis as an MQTT broker with its default behaviour, and one user who may do everything.
 *
 * <p>Arguments: an address, the largest packet, and that user's name and password.
 */
public class MqttBroker {
  public static void main(String[] args) throws Exception {
    var config = new ConfigurationImpl();
    config.setJournalType(JournalType.NIO).setJournalDatasync(false).setJMXManagementEnabled(false);
    // Each publish and each ack would otherwise wait 3 ms for others to share its write.
    config.setJournalBufferTimeout_NIO(0);
    config.setMaxDiskUsage(-1);
    config.addAcceptorConfiguration("mqtt", "tcp://" + args[0] + "?protocols=MQTT;maximumPacketSize=" + args[1]);
    var oneUser = new ActiveMQSecurityManager() {
      @Override
      public boolean validateUser(String user, String password) {
        return args[2].equals(user) && args[3].equals(password);
      }

      @Override
      public boolean validateUserAndRole(String user, String password, java.util.Set<Role> roles, CheckType check) {
        return validateUser(user, password);
      }
    };
    ActiveMQServers.newActiveMQServer(config, null, oneUser, true).start();
    System.out.println("ready for clients");
    Thread.currentThread().join();
  }
}
